description: The structural coefficient of a cubic law beside the reduced-form one
design: {_target_: two_proxies, variant: calibrated, rho_3: -0.03, sigma_xi: 0.3}
estimators:
  two_proxy_gmm: {_target_: two_proxy_gmm, degree: 3, intercept: false, structural: true, interval: wald}
replications: 200
sweep:
  n: [1000, 4000, 16000]
table:
  measures: [bias, rmse, coverage]
  select: {parameter: [rho_1, structural_rho_1, rho_3, var_eta]}
