defaults: [_diagnosis, _self_]
description: A diagnosis of Hu, Huang and Sasaki's Table 4, with stalled searches for Wooldridge and LP
estimators:
  wooldridge:
    _target_: mcsim.diagnoses.hhs.StalledWooldridge
    start: {beta_l: 0.4, beta_m: 0.2, beta_u: 0.1, beta_k: 0.3}
    method: L-BFGS-B
    iterations: 10
    second_step: from_start
  lp:
    _target_: mcsim.diagnoses.hhs.JointSecondStage
    start: {beta_m: 0.2, beta_k: 0.3, rho_1: 1.0}
    method: L-BFGS-B
    iterations: 50
    second_step: none
published:
  table: hhs/table4
  design: diagnosis
  rows: [estimator, n, statistic, source]
