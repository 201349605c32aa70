caveat: Every estimator has its default settings, and should be consistent on every design here.
replications: 400
table:
  measures: [bias, median_bias, coverage]
