defaults: [_table, _self_]
description: Hu, Huang and Sasaki, Table 7, productivity below a unit root
design: {rho_1: 0.95}
estimators:
  hhs: # the powers of investment were chosen for their fit to this table
    instruments: [log_investment, investment, inputs, next_state, investment_powers]
sweep:
  degree: [1, 2, 3]
published:
  diagnoses: [hhs/table7_instruments]
