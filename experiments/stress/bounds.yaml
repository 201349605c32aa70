defaults: [_study, _self_]
description: Demirer's bounds where investment rises with productivity
designs:
  textbook: {_target_: textbook}
  year_effects: {_target_: textbook, sigma_year: 0.3}
  persistent_costs: {_target_: textbook, rho_labor: 0.8, sigma_capital: 0.1}
  lumpy_investment: {_target_: lumpy_investment, variant: binding, periods: 6}
estimators:
  imperfect_proxy: imperfect_proxy
table:
  measures: [coverage, mean_set_share]
