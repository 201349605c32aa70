description: Matched TSLS as the sample grows, in a Nash game of strategic substitutes
design: {_target_: gift_game, firms: 1}
estimators:
  tsls: {_target_: infeasible_tsls}
  matched_tsls: {_target_: matched_tsls}
sweep:
  markets: [2500, 10000, 40000]
table:
  measures: [bias, rmse, coverage]
  rows: [parameter, estimator, markets]
