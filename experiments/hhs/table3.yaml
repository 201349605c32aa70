defaults: [_table, _self_]
description: Hu, Huang and Sasaki, Table 3, both equations
sweep:
  degree: [1, 2, 3]
published:
  diagnoses: [hhs/table3_instruments]
