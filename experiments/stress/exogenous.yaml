defaults: [_study, _self_]
description: Least squares where inputs ignore productivity
designs:
  textbook: {_target_: textbook, response: 0}
  priced_inputs: {_target_: priced_inputs, response: 0}
  nonseparable: {_target_: nonseparable, b_kk: 0, b_kl: 0, b_ll: 0, g_k: 0, g_l: 0, lambda_k: 0, lambda_l: 0}
estimators:
  ols: ols
  translog_ols: translog_ols
  fixed_effects: fixed_effects
