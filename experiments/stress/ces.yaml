defaults: [_study, _self_]
description: GMM on a CES function
designs:
  ces_inputs: {_target_: ces_inputs}
  complements: {_target_: ces_inputs, rho: -1}
  market_shocks: {_target_: ces_inputs, market_share: 0.2}
  cobb_douglas: {_target_: latent_inputs, var_z1: 0.25, var_z2: 0.25}
  partners: {_target_: nash_inputs, var_z1: 0.25, var_z2: 0.25, markets: 200}
estimators:
  matched_gmm: matched_gmm
