description: A diagnosis of Hu, Huang and Sasaki's Table 1, with the errors of a very large sample
caveat: >-
  A diagnosis, which is no reproduction. Each sample has 256,000 firms, and its standard errors are
  scaled to the number of firms in the paper's row.
design: {_target_: two_proxies, variant: calibrated, capital_law: one_period, n: 256000}
estimators:
  hhs:
    _target_: mcsim.diagnoses.hhs.PopulationErrors
    estimator:
      _target_: mcsim.estimators.TwoProxyGmm
      equations: proxy
      interval: wald
      intercept: false
      instruments: [log_investment, inputs, next_state]
      elasticity_bounds: [0.0, 1.0]
      loading_bounds: [0.0, 6.67]
replications: 40
sweep:
  firms: [1000.0, 2000.0, 4000.0, 8000.0]
published:
  table: hhs/table1
  design: diagnosis
  only: ["*/mean_se"]
  rename: {n: firms}
  rows: [n, source]
  columns: [parameter]
