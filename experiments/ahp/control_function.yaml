description: The control-function estimator of sections 3 and 4.1
design: {_target_: nonseparable}
estimators:
  sieve_control_function: sieve_control_function
replications: 300
sweep:
  n: [125, 500, 2000]
table:
  measures: [bias, rmse, coverage]
