defaults: [_instruments, _self_]
description: A diagnosis of Hu, Huang and Sasaki's Table 6, with raw powers of investment as instruments
design: {rho_2: -0.025}
estimators:
  hhs: {start: {rho_2: -0.025}}
sweep:
  degree: [1, 2]
published:
  table: hhs/table6
  design: diagnosis
