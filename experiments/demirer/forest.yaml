description: The bounds with random forests
caveat: The paper has no Monte Carlo; the design is ours.
design: {_target_: lumpy_investment, variant: informative, periods: 4}
estimators:
  imperfect_proxy_forest: imperfect_proxy_forest
replications: 40
sweep:
  n: [250, 750, 2250]
table:
  measures: [coverage, mean_set_share]
  select: {parameter: [theta]}
