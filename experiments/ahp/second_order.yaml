description: Productivity that is a Markov process of the second order
design: {_target_: nonseparable, rho_u: 0.3, rho_u2: 0.5, lambda_k: 1.0, lambda_l: 1.0}
estimators:
  first_order: sieve_mle
  second_order: {_target_: sieve_mle, markov_order: 2}
replications: 100
sweep:
  n: [125, 250, 500]
table:
  measures: [bias, rmse, coverage]
  select: {parameter: [beta_l, beta_k]}
