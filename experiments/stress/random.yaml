defaults: [_study, _self_]
description: Li's estimator on its own design, which is a reconstruction
design: {_target_: random_coefficients, variant: strong}
estimators:
  terc: terc
