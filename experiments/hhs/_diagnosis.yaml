caveat: >-
  A diagnosis, which is no reproduction. It imitates the paper, and its settings were chosen for
  their fit. Its searches start at the truth, and count as converged wherever they stop.
design: {_target_: two_proxies, variant: calibrated, capital_law: one_period}
replications: 500
sweep:
  n: [1000, 2000, 4000, 8000]
published:
  design: diagnosis
  rename: {P: degree}
  rows: [P, n, statistic, source]
  columns: [parameter]
