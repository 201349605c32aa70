description: Li's estimator with two shocks, a covariate and second moments
design: {_target_: sequential_inputs, periods: 2}
estimators:
  terc: {_target_: terc, shocks: sequential, second_moments: true, basis: polynomial}
replications: 100
sweep:
  n: [500, 1000, 2000]
table:
  measures: [bias, rmse, coverage]
  select: {parameter: [beta_l, beta_k, beta_c, square_beta_l, square_beta_k, product_beta_l_beta_k]}
