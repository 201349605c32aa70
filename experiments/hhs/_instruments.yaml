defaults: [_diagnosis, _self_]
estimators:
  hhs:
    _target_: mcsim.diagnoses.hhs.RawInstruments
    start: {beta_l: 0.4, beta_m: 0.2, beta_u: 0.1, beta_k: 0.3, rho_1: 1.0, alpha_omega: 3.333, alpha_k: 1.0}
    method: BFGS
    iterations: 100
sweep:
  degree: [2, 3]
