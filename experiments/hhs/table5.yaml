defaults: [table4, _self_]
description: Hu, Huang and Sasaki, Table 5, heteroskedastic output noise
design: {heteroskedasticity: 1.0}
published:
  diagnoses: [hhs/table5_searches]
