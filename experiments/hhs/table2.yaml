defaults: [_table, _self_]
description: Hu, Huang and Sasaki, Table 2, the output equation alone
estimators:
  hhs:
    equations: output
    instruments: [log_investment, investment, inputs] # chosen for their fit to this table
published:
  table: hhs/table2
