description: Li's estimator where its assumptions nearly hold (a reconstruction)
caveat: The design is a reconstruction, and this variant of it is not in the paper.
design: {_target_: random_coefficients, variant: strong}
estimators:
  terc: {_target_: terc}
  terc_by_distribution: {_target_: terc, first_step: distribution}
  terc_inputs_only: {_target_: terc, index: inputs}
  ols: {_target_: ols}
  naive_iv: {_target_: naive_iv}
table:
  measures: [relative_bias, rmse]
  rows: [parameter, estimator]
