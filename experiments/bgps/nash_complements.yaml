description: Matched TSLS as the sample grows, in a Nash game of strategic complements
design: {_target_: nash_inputs, firms: 1}
estimators:
  tsls: {_target_: infeasible_tsls}
  matched_tsls: {_target_: matched_tsls}
  duality: {_target_: duality}
sweep:
  markets: [2500, 10000, 40000]
table:
  measures: [bias, rmse, coverage]
  rows: [parameter, estimator, markets]
