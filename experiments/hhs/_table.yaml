defaults: [baseline, _self_]
sweep:
  n: [1000, 2000, 4000, 8000]
published:
  design: calibrated
  rename: {P: degree}
  rows: [P, n, statistic, source]
  columns: [parameter]
  causes:
    - ids: ["hhs/table1/*/mean_se"]
      note: >-
        The printed errors are population values. Ours are means of estimated errors, which weak
        identification makes heavy-tailed.
    - ids: ["hhs/table6/*P=3*"]
      note: >-
        The paper's search for the cubic law of Table 6 stopped early, so its spreads are below
        those of the quadratic law.
    - ids: ["*P=[23]*", "hhs/table6/*"]
      note: >-
        A nonlinear or misspecified law depends on instruments and weights that the paper does not
        state.
    - ids: ["*/wooldridge/*"]
      note: >-
        The paper's search for Wooldridge's estimator stalled on a plateau near its start. Ours
        converges, and is close to OLS.
    - ids: ["*/lp/beta_[mk]/*"]
      note: >-
        The paper does not describe LP's second stage, and ours has other instruments and weights.
        The first stage matches.
    - ids: ["*/ols/*/coverage"]
      note: The printed coverage of OLS is too low for the bias and spread in its own row.
