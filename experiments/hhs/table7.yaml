defaults: [_table, _self_]
description: Hu, Huang and Sasaki, Table 7, productivity below a unit root
design: {rho_1: 0.95}
sweep:
  degree: [1, 2, 3]
published:
  causes: []
