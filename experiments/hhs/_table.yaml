defaults: [baseline, _self_]
sweep:
  n: [1000, 2000, 4000, 8000]
published:
  rename: {P: degree}
  rows: [P, n, statistic, source]
  columns: [parameter]
