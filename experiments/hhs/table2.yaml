defaults: [_table, _self_]
description: Hu, Huang and Sasaki, Table 2, the output equation alone
estimators:
  hhs:
    equations: output
published:
  table: hhs/table2
