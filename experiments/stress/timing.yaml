defaults: [_study, _self_]
description: The likelihoods where inputs are chosen a period ahead and output has no noise
designs:
  textbook: {_target_: textbook, labor: ahead, sigma_output: 0, sigma_capital: 0.1}
  persistent_costs: {_target_: textbook, labor: ahead, sigma_output: 0, sigma_capital: 0.1, rho_labor: 0.8}
  neutral_translog: {_target_: nonseparable, g_k: 0, g_l: 0}
estimators:
  sieve_mle: sieve_mle
  translog_timing: translog_timing
  sieve_control_function: sieve_control_function
replications: 200
