defaults: [_study, _self_]
description: Olley-Pakes where lumpy investment is an exact proxy
design: {_target_: lumpy_investment, variant: perfect}
estimators:
  op: op
