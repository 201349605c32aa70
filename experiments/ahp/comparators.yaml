description: The sieve MLE beside the two Hicks-neutral translogs of section 8.4
design: {_target_: nonseparable}
estimators:
  sieve_mle: {_target_: sieve_mle, normalize_at: zero}
  translog_timing: {_target_: translog_timing}
  translog_ols: {_target_: translog_ols}
replications: 500
table:
  measures: [bias, rmse, coverage]
  select: {parameter: [beta_l, beta_k, rts, technical_bias]}
  rows: [parameter, estimator]
