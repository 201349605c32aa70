description: One cell of Hu, Huang and Sasaki's design, to sweep over
caveat: The design's variant is ${design.variant}, and its capital law ${design.capital_law}.
design:
  _target_: two_proxies
  variant: calibrated
  capital_law: one_period # a calibration too
  n: 1000
  rho_1: 1.0
estimators:
  hhs:
    _target_: two_proxy_gmm
    equations: both
    degree: 1
    interval: wald
    # The rest is our choice. Tables 1, 2 and 7 change some of it.
    intercept: false
    instruments: [log_investment, investment, inputs, next_state, proxy_powers]
    # The compact set. With decreasing returns, an input's loading on productivity exceeds 1.
    elasticity_bounds: [0.0, 1.0]
    loading_bounds: [1.0, 10.0]
replications: 2500
