defaults: [table3, _self_]
description: Ackerberg, Hahn and Pan, Table 4, the elasticity of substitution after trimming
scorer:
  quantities: [sigma]
sweep:
  trim: [0.0, 0.01, 0.025, 0.05]
published:
  columns: [trim]
