defaults: [_study, _self_]
description: The translog form of ACF, with and without curvature
designs:
  curved: {_target_: textbook, rho_labor: 0.8, sigma_capital: 0.2, curvature: 0.05}
  labour_ahead: {_target_: textbook, rho: 0.9, rho_labor: 0.6, sigma_capital: 0.2, labor: ahead}
  labor_timing: labor_timing
estimators:
  translog_acf: {_target_: acf, form: translog}
replications: 200
