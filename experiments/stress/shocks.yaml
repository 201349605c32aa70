defaults: [_study, _self_]
description: 2SLS on the inputs' own shocks in a dynamic panel
design: {_target_: textbook, sigma_capital: 0.1, observed_shocks: true}
estimators:
  naive_iv: naive_iv
