description: The likelihood of appendix B as printed and as corrected, in a very large sample
design: {_target_: two_proxies, variant: calibrated, n: 100000}
estimators:
  printed: {_target_: two_proxy_mle, form: printed, measures: [u]}
  corrected: {_target_: two_proxy_mle, measures: [u]}
replications: 50
sweep:
  capital_law: [as_stated, one_period]
table:
  measures: [bias, coverage]
