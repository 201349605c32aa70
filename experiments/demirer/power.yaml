defaults: [_study, _self_]
description: The power of Demirer's test against values outside the identified set
estimators:
  imperfect_proxy:
    grid:
      beta_k: [0.1, 0.3, 0.5, 0.55, 0.6]
      beta_l: [0.6, 0.73, 0.75, 0.78]
table:
  measures: [rejection_surface]
  columns: [measure, grid_beta_l]
