defaults: [_study, _self_]
description: The proxy estimators where both proxies are exact
designs:
  textbook: {_target_: textbook}
  persistent_productivity: {_target_: textbook, rho: 0.9}
  persistent_costs: {_target_: textbook, rho_labor: 0.8, sigma_capital: 0.1}
  acf_2: {_target_: labor_timing, sigma_wage: 0, timing: 0, sigma_labor: 0.37, sigma_cost: 0}
estimators:
  op: op
  lp: lp
  acf: acf
  wooldridge: {_target_: wooldridge, form: single}
  two_proxy_gmm: two_proxy_gmm
  wooldridge_system: wooldridge
