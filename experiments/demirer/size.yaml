defaults: [_study, _self_]
description: The size of Demirer's test where every inequality binds
design: {variant: binding}
estimators:
  one_step: {_target_: imperfect_proxy, steps: 1}
  period_blocks: {_target_: imperfect_proxy, timing: [lag], state_bins: 1, period_blocks: 5}
table:
  measures: [mean, coverage]
