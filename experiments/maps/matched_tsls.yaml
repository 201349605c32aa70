defaults: [_study, _self_]
description: Matched 2SLS over a box of markets
design: {_target_: latent_inputs, cov_z: 0}
estimators:
  matched_tsls: matched_tsls
sweep:
  point:
    points: 256
    within:
      var_z1: [0.005, 0.2, log]
      var_z2: [0.005, 0.2, log]
      sigma_u: [0.1, 0.8]
      sigma_e: [0.05, 0.6]
      share: [0.25, 0.75]
      market_share: [0, 0.4]
replications: 200
