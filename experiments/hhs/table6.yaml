defaults: [_table, _self_]
description: Hu, Huang and Sasaki, Table 6, a quadratic law of motion
design: {rho_2: -0.025}
sweep:
  degree: [1, 2, 3]
published:
  diagnoses: [hhs/table6_instruments, hhs/table6_stalled]
