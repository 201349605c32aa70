description: The sieve MLE of appendix B, in its corrected form
design: {_target_: two_proxies, variant: calibrated}
estimators:
  two_proxy_mle: {_target_: two_proxy_mle, measures: [u], hermite_degree: 4}
replications: 100
sweep:
  n: [1000, 3000, 9000]
table:
  measures: [median_bias, rmse, coverage]
