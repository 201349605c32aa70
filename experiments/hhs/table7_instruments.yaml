defaults: [_instruments, _self_]
description: A diagnosis of Hu, Huang and Sasaki's Table 7, with raw powers of investment as instruments
design: {rho_1: 0.95}
estimators:
  hhs: {start: {rho_1: 0.95}}
published:
  table: hhs/table7
  design: diagnosis
