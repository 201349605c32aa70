defaults: [table6_instruments, _self_]
description: A diagnosis of Hu, Huang and Sasaki's Table 6, with the cubic law's search cut short
estimators:
  hhs: {iterations: 40} # this limit would spoil the linear and the quadratic law
sweep:
  degree: [3]
published:
  design: diagnosis
