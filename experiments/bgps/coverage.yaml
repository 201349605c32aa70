description: Coverage of the printed and the corrected variance, by the share that reports x1
design: {_target_: latent_inputs, markets: 4000, firms: 1, sigma_e: 0.5}
estimators:
  corrected: {_target_: matched_tsls}
  corrected_estimated_lambda: {_target_: matched_tsls, latency: estimated}
  printed_3a: {_target_: matched_tsls, variance: printed}
  printed_3b: {_target_: matched_tsls, variance: printed, outcome: expected}
replications: 2000
sweep:
  share: [0.5, 0.2]
  latency_u: [0.0, 2.0]
table:
  measures: [coverage]
  rows: [parameter, latency_u, share]
  columns: [measure, estimator]
