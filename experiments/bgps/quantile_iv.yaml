description: Quantile IV where productivity moves the elasticities, on expected and on observed output
design: {_target_: biased_inputs}
estimators:
  matched_quantile_iv: matched_quantile_iv
  on_observed_output: {_target_: matched_quantile_iv, outcome: observed}
replications: 300
sweep:
  markets: [100, 300, 900]
table:
  measures: [bias, rmse, coverage]
  select: {parameter: [alpha_1_q25, alpha_1_q50, alpha_1_q75]}
