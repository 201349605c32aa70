description: One cell of Hu, Huang and Sasaki's design, to sweep over
caveat: The design's variant is ${design.variant}.
design:
  _target_: two_proxies
  variant: calibrated
  n: 1000
  rho_1: 1.0
estimators:
  hhs:
    _target_: two_proxy_gmm
    equations: both
    degree: 1
    # The rest is our choice, and the same in every table.
    intercept: false
    instruments: [log_investment, investment, inputs, next_state]
    loading_bounds: [0.0, 10.0]
replications: 2500
