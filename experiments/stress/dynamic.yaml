defaults: [_study, _self_]
description: System GMM where productivity is an AR(1)
designs:
  firm_effects: firm_effects
  # If labour's costs were as persistent as productivity, nothing would tell the two apart.
  textbook: {_target_: textbook, n: 2000, rho: 0.9, rho_labor: 0.4, sigma_labor: 0.6, sigma_capital: 0.2}
  labor_timing: {_target_: labor_timing, kept_periods: 7}
estimators:
  dynamic_panel: dynamic_panel
replications: 200
