defaults: [_table, _self_]
description: Hu, Huang and Sasaki, Table 1, the proxy equation alone
estimators:
  hhs:
    equations: proxy
    instruments: [log_investment, inputs, next_state]
published:
  causes: []
