defaults: [_study, _self_]
description: The two-proxy GMM over a box of textbook panels with noisy proxies
design: {_target_: textbook, n: 500, periods: 5}
estimators:
  two_proxy_gmm: two_proxy_gmm
sweep:
  point:
    points: 256
    within:
      rho: [0.3, 0.95]
      sigma_omega: [0.1, 0.5]
      sigma_proxy: [0, 0.3]
      sigma_labor: [0.05, 0.5, log]
      sigma_capital: [0, 0.3]
      sigma_output: [0.05, 0.5]
