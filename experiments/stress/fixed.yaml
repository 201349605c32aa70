defaults: [_study, _self_]
description: Fixed effects where productivity never changes
designs:
  textbook: {_target_: textbook, rho: 1}
  priced_inputs: {_target_: priced_inputs, sigma_shock: 0}
estimators:
  fixed_effects: fixed_effects
