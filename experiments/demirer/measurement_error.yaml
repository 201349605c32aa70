defaults: [_study, _self_]
description: Demirer's inequalities under measurement error, where they bind
design: {variant: binding, n: 2000}
estimators:
  imperfect_proxy: &at_the_truth
    _target_: imperfect_proxy
    grid: {beta_k: [0.0], beta_l: [0.0]} # coverage needs no grid
  lag_only: {<<: *at_the_truth, timing: [lag]}
sweep:
  error: [none, labor, capital, investment]
table:
  measures: [coverage]
  select: {parameter: [theta, beta_l]}
