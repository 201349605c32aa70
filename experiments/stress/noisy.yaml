defaults: [_study, _self_]
description: The two-proxy likelihood where every proxy has errors
designs:
  textbook: {_target_: textbook, periods: 4, sigma_proxy: 0.2, sigma_capital: 0.1}
  persistent_costs: {_target_: textbook, periods: 4, sigma_proxy: 0.2, sigma_capital: 0.1, rho_labor: 0.8}
  two_proxies: {_target_: two_proxies, variant: calibrated, n: 4000}
estimators:
  two_proxy_mle: two_proxy_mle
replications: 100
