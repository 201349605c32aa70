defaults: [_table, _self_]
description: Li, Table A.7, other numbers of firms and periods (a reconstruction)
sweep:
  - n: [500, 1000, 2000]
  - periods: [2, 3, 4]
published:
  rename: {T: periods, n=small: n=500, n=base: n=1000, n=large: n=2000}
  defaults: {n: 1000, periods: 2}
  rows: [T, n]
