defaults: [_study, _self_]
description: Ackerberg, Caves and Frazer over a box of textbook panels
design: {_target_: textbook, n: 500, periods: 5}
estimators:
  acf: acf
sweep:
  point:
    points: 256
    within:
      rho: [0.3, 0.95]
      sigma_omega: [0.1, 0.5]
      rho_labor: [0, 0.8]
      sigma_labor: [0.05, 0.5, log]
      sigma_capital: [0, 0.3]
      sigma_output: [0.05, 0.5]
