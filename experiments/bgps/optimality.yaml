description: Size and power of the Wald test of optimal inputs
designs:
  optimizing_firms: {_target_: latent_inputs, firms: 1}
  nash_game: {_target_: nash_inputs, firms: 1}
estimators:
  duality: {_target_: duality}
replications: 2000
sweep:
  markets: [100, 500, 2000]
table:
  measures: [test_rejection_rate]
  rows: [design, markets]
  columns: [measure, test]
