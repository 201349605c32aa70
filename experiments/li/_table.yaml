caveat: >-
  The design is a reconstruction: our copy of the paper has no formulas, so every functional form
  and constant is our choice.
design: {_target_: random_coefficients, variant: base}
estimators:
  terc: {_target_: terc, degree: 2, index: inputs, first_step: distribution, errors: false} # as in the paper
scorer: {_target_: local_response}
replications: 1000
published:
  design: reconstructed
  rename: {ape_omega: ape_intercept, lar_omega: lar_intercept}
  statistics:
    bias_pct: {score: relative_error, absolute: true, scale: 100}
    rmse_pct: {score: relative_squared_error, root: true, scale: 100}
    mnd_pct: {score: relative_absolute_error, scale: 100}
  rows: []
  columns: [parameter, source]
  causes:
    - ids: ["*"]
      note: Our design is a reconstruction, since our copy of Li's paper has no formulas.
