defaults: [_table, _self_]
description: Hu, Huang and Sasaki, Table 4, beside OLS, Wooldridge and Levinsohn-Petrin
estimators:
  ols: {_target_: ols, periods: first}
  wooldridge: {_target_: wooldridge, form: system, first_stage_degree: 3, law_degree: 1, interval: wald}
  lp:
    _target_: lp
    first_stage_degree: 3
    interval: wald
    # The paper does not describe the second stage. These are our choice.
    law_degree: 1
    overidentify: true
    bounds: [0.0, 1.0]
published:
  rows: [estimator, n, statistic, source]
  diagnoses: [hhs/table4_searches]
