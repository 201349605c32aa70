defaults: [_study, _self_]
description: The flexible estimators of markets, where the technology is Cobb-Douglas
designs:
  latent_inputs: {_target_: latent_inputs, markets: 200, firms: 20, var_z1: 0.25, var_z2: 0.25, control_effect: 0.2}
  market_shocks: {_target_: latent_inputs, markets: 200, firms: 20, var_z1: 0.25, var_z2: 0.25, control_effect: 0.2, market_share: 0.2}
  partners: {_target_: nash_inputs, markets: 200, firms: 20, var_z1: 0.25, var_z2: 0.25, control_effect: 0.2}
estimators:
  matched_sieve_iv: matched_sieve_iv
  matched_quantile_iv: matched_quantile_iv
  two_group_test: two_group_test
