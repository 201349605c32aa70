defaults: [_table, _self_]
description: Li, Table A.9, shocks after inputs are chosen (a reconstruction)
sweep:
  shock:
    none: {}
    output: {output_shock: 0.25}
    elasticity: {elasticity_shock: 0.1}
published:
  rows: [shock]
