description: Hu, Huang and Sasaki, Figure 1, the power of the K test
caveat: The design's variant is ${design.variant}, and its capital law ${design.capital_law}.
design: {_target_: two_proxies, variant: calibrated, capital_law: one_period}
estimators:
  k_test:
    _target_: kleibergen_test
    tested: [l]
    first_stage_degree: 3
    grid_range: [-0.6, 0.6]
    grid_points: 121
replications: 2500
sweep:
  n: [100, 200, 400, 800]
table:
  measures: [rejection_surface]
  select: {grid_beta_l: [-0.6, 0.0, 0.3, 0.4, 0.45, 0.49, 0.55, 0.6]}
  columns: [measure, n]
published:
  figure: true
