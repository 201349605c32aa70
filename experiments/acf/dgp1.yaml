description: Ackerberg, Caves and Frazer's design 1, with wage shocks and labour planned early
caveat: The design is recovered from ports of the authors' program, not from their paper.
design:
  _target_: labor_timing
  sigma_wage: 0.1
  timing: 0.5
  sigma_labor: 0.0
estimators:
  acf: {_target_: acf, first_stage_degree: 1, law_degree: 1}
  lp: {_target_: lp, first_stage_degree: 1, law_degree: 1}
replications: 1000
sweep:
  materials_error: [0.0, 0.1, 0.2, 0.5]
table:
  measures: [mean, sd]
  rows: [estimator, materials_error]
  columns: [parameter]
