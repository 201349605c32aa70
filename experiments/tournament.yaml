description: Every panel estimator on every panel design that has its roles
caveat: >-
  Where elasticities vary by firm, the target is their average. Estimators have their default
  settings, except where the config says why not. The design random_coefficients is a reconstruction.
designs:
  textbook: {_target_: textbook, n: 500, rho_labor: 0.8, sigma_capital: 0.1, observed_shocks: true}
  acf_1: {_target_: labor_timing, n: 500}
  acf_2: {_target_: labor_timing, n: 500, sigma_wage: 0.0, timing: 0.0, sigma_labor: 0.37}
  acf_3: {_target_: labor_timing, n: 500, sigma_labor: 0.37}
  acf_noisy_proxy: {_target_: labor_timing, n: 500, sigma_labor: 0.37, materials_error: 0.2}
  two_proxies: {_target_: two_proxies, variant: calibrated, n: 2000, kept_periods: 3}
  lumpy_investment: {_target_: lumpy_investment, n: 500}
  nonseparable: {_target_: nonseparable}
  random_coefficients: {_target_: random_coefficients, variant: strong}
  gross_output: {_target_: gross_output, n: 500}
  firm_effects: {_target_: firm_effects, n: 500}
estimators:
  ols: ols
  fixed_effects: fixed_effects
  naive_iv: naive_iv
  op: op
  lp: lp
  acf: acf
  # The single equation needs a lag of labour that predicts it, which most of these designs lack.
  wooldridge: wooldridge
  gnr: gnr
  # With all lags, a panel of ten periods has over a hundred instruments.
  dynamic_panel: {_target_: dynamic_panel, last_lag: 4}
  # Labour belongs in the materials equation only where materials respond to wages.
  two_proxy_gmm: two_proxy_gmm
  two_proxy_gmm_labour: {_target_: two_proxy_gmm, proxy_inputs: [l]}
  translog_ols: translog_ols
  translog_timing: translog_timing
  sieve_mle: sieve_mle
  terc: terc
  # One grid for all, which keeps the bounds to the designs with these two inputs.
  imperfect_proxy:
    _target_: imperfect_proxy
    grid:
      beta_l: &steps [0, 0.05, 0.1, 0.15, 0.2, 0.25, 0.3, 0.35, 0.4, 0.45, 0.5,
        0.55, 0.6, 0.65, 0.7, 0.75, 0.8, 0.85, 0.9, 0.95, 1]
      beta_k: *steps
skip_unsuitable: true
replications: 200
table:
  measures: [median_bias, median_absolute_error, coverage]
  select: {parameter: [beta_l]}
