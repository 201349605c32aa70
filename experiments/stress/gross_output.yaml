defaults: [_study, _self_]
description: Gandhi, Navarro and Rivers where materials are flexible and their share is known
designs:
  gross_output: {_target_: gross_output, n: 500, interaction: 0.03}
  # Labour is free here, so its lag has to predict it.
  textbook: {_target_: textbook, n: 500, periods: 6, beta_m: 0.5, beta_l: 0.3, beta_k: 0.15, rho: 0.5, rho_labor: 0.9, sigma_labor: 0.6, sigma_capital: 0.2}
  labour_ahead: {_target_: textbook, n: 500, periods: 6, beta_m: 0.3, beta_l: 0.4, beta_k: 0.2, rho_labor: 0.8, sigma_capital: 0.2, labor: ahead}
estimators:
  gnr: gnr
replications: 200
