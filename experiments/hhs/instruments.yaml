defaults: [baseline, _self_]
description: How the results of Hu, Huang and Sasaki's Tables 3, 6 and 7 move with the instruments
design: {n: 4000}
replications: 300
sweep:
  law:
    quadratic_fitted_as_linear: {rho_2: -0.025, degree: 1}
    linear_fitted_as_quadratic: {rho_1: 0.95, degree: 2}
    linear_fitted_as_cubic: {rho_1: 0.95, degree: 3}
  choice:
    ours: {}
    fewer: {instruments: [log_investment, inputs, next_state]}
table:
  measures: [mean, sd]
  rows: [law, parameter]
  columns: [measure, choice]
