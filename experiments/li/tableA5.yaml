defaults: [_table, _self_]
description: Li, Table A.5, the average partial effect (a reconstruction)
estimators:
  ols: {_target_: ols}
  naive_iv: {_target_: naive_iv}
published:
  rows: [statistic]
