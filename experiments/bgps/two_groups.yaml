description: Size of the tests of Table 6, and the joint test's power against another intercept
design: {_target_: latent_inputs, firms: 20, var_z1: 0.25, var_z2: 0.25, control_effect: 0.0}
estimators:
  two_group_test: two_group_test
replications: 500
sweep:
  markets: [50, 200, 800]
  control_effect: [0.0, 0.1]
table:
  measures: [test_rejection_rate, rmse]
  select: {parameter: [alpha_1_difference]}
