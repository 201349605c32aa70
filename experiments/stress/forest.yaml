defaults: [_study, _self_]
description: Demirer's bounds with random forests
designs:
  textbook: {_target_: textbook, n: 500, periods: 4}
  year_effects: {_target_: textbook, n: 500, periods: 4, sigma_year: 0.3}
  lumpy_investment: {_target_: lumpy_investment, variant: binding, n: 500, periods: 4}
estimators:
  imperfect_proxy_forest: imperfect_proxy_forest
replications: 100
table:
  measures: [coverage, mean_set_share]
