description: Ackerberg, Hahn and Pan, Table 3, recovery of the production function
design: {_target_: nonseparable}
estimators:
  sieve_mle: {_target_: sieve_mle, degree: 3, law_degree: 2, normalize_at: zero}
scorer:
  _target_: accuracy
  quantities: [productivity, f_k, f_l, f_u, rts, sigma]
replications: 100
published:
  design: as stated
  rename: {u: productivity}
  statistics:
    rmse: {score: rmse} # within a sample, not the measure of that name
  rows: [statistic, source]
  columns: [parameter]
  causes:
    - ids: ["*/sigma/rmse", "*/sigma/corr", "*trim=0/*/sd_est", "*/base/*/sigma/mean_est", "*trim=0/*/mean_est"]
      note: >-
        The fitted sigma is a ratio whose denominator can be near zero, so a few rows in a few
        replications decide its untrimmed moments, in the paper's run as in ours.
