description: A demand for materials that is quadratic in capital and productivity
design: {_target_: two_proxies, variant: calibrated, demand_curvature: 0.5}
estimators:
  linear: {_target_: two_proxy_gmm, interval: wald}
  quadratic: {_target_: two_proxy_gmm, demand_degree: 2, interval: wald}
replications: 200
sweep:
  n: [1000, 4000, 16000]
table:
  measures: [bias, rmse, coverage]
  select: {parameter: [beta_l, beta_m, beta_k]}
