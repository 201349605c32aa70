defaults: [_instruments, _self_]
description: A diagnosis of Hu, Huang and Sasaki's Table 3, with raw powers of investment as instruments
published:
  table: hhs/table3
  design: diagnosis
