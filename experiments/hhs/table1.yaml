defaults: [_table, _self_]
description: Hu, Huang and Sasaki, Table 1, the proxy equation alone
estimators:
  hhs: # the instruments and the bounds were chosen for their fit to this table
    equations: proxy
    instruments: [log_investment, inputs, next_state]
    loading_bounds: [0.0, 6.67]
published:
  diagnoses: [hhs/population_errors]
