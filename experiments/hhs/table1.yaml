defaults: [_table, _self_]
description: Hu, Huang and Sasaki, Table 1, the proxy equation alone
estimators:
  hhs:
    equations: proxy
    instruments: [log_investment, inputs, next_state]
published:
  causes:
    - ids: ["*/mean_se"]
      note: >-
        Shown by hhs/population_errors: the printed errors are population values. Ours are means of
        estimated errors, which weak identification makes heavy-tailed.
    - ids: ["*"]
      note: >-
        Conjecture: the model is just and weakly identified, so the spread depends on the bounds of
        the search, which the paper does not give.
