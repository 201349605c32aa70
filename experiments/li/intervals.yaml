description: Li's analytic errors, for the average effects and the local responses
design: {_target_: random_coefficients, variant: strong}
estimators:
  terc: {_target_: terc, local_intervals: true}
scorer: {_target_: local_response}
replications: 100
sweep:
  n: [500, 1000, 2000]
table:
  measures: [bias, rmse, coverage, mean_score]
  select: {quantity: [lar_beta_l, lar_beta_k], score: [coverage]}
