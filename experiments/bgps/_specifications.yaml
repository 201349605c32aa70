# Table 1 of the paper, and the layout that Tables 2 and 9 share.
design:
  _target_: latent_inputs
estimators:
  tsls: {_target_: infeasible_tsls}
  matched_tsls: {_target_: matched_tsls, degree: 2}
replications: 1000
sweep:
  spec:
    1: {}
    2: {sigma_u: 0.8}
    3: {var_z1: 0.02}
    4: {sigma_e: 0.5}
caveat: The paper heads its second column RMSE, but the numbers are mean squared errors.
published:
  design: as stated
  rows: [parameter, markets, firms, spec]
  columns: [estimator, statistic, source]
  causes:
    - ids: ["*/alpha_0/*"]
      note: >-
        The paper's log inputs have means near zero, which its stated wages do not give. The
        intercept's error grows with those means.
