defaults: [_study, _self_]
description: Demirer's inequalities under measurement error, where they bind
design: {variant: binding, n: 2000}
estimators:
  lag_only: {_target_: imperfect_proxy, timing: [lag]}
sweep:
  error: [none, labor, capital, investment]
table:
  measures: [coverage]
  select: {parameter: [theta, beta_l]}
