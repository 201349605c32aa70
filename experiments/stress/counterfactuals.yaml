defaults: [_study, _self_]
description: The spreads of elasticities, with a trend in productivity and without
designs:
  trend: {_target_: mcsim.designs._stress.skewed_innovations.SkewedInnovations, n: 500, periods: 10, law: normal, tilt: 0.1, growth: 0.1, missing: 0}
  setbacks: {_target_: mcsim.designs._stress.skewed_innovations.SkewedInnovations, n: 600, law: setbacks}
estimators:
  sieve_mle: {_target_: sieve_mle, counterfactuals: true, trend_degree: 1, bootstrap: 30}
replications: 100
table:
  select: {parameter: [sd_l_at_mean, sd_k_at_mean, sd_l_at_actual, sd_k_at_actual]}
