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
  causes:
    - ids: ["*/wooldridge/*"]
      note: >-
        Conjecture: the paper's search did not converge. Its spreads fall faster than 1/sqrt(N), to
        below those of OLS, which a converged GMM estimator's cannot. Ours is close to OLS.
    - ids: ["*/lp/beta_m/*", "*/lp/beta_k/*"]
      note: >-
        Conjecture: the paper's second stage of LP, which it does not describe, is not ours. The
        first stage matches.
    - ids: ["*/ols/*/coverage"]
      note: >-
        The printed coverage is too low for the bias and spread in its own row.
