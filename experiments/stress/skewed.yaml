defaults: [_study, _self_]
description: The likelihoods of Ackerberg, Hahn and Pan where innovations are skewed
designs:
  exponential: {_target_: mcsim.designs._stress.skewed_innovations.SkewedInnovations}
  few_firms: {_target_: mcsim.designs._stress.skewed_innovations.SkewedInnovations, n: 300}
  setbacks: {_target_: mcsim.designs._stress.skewed_innovations.SkewedInnovations, n: 1000, law: setbacks}
estimators:
  sieve_mle: sieve_mle
  sieve_control_function: sieve_control_function
replications: 200
table:
  select: {parameter: [beta_l, beta_k]}
