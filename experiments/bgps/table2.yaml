defaults: [_specifications, _self_]
description: Bang, Gao, Postlewaite and Sieg, Table 2, matched against infeasible TSLS
sweep:
  markets,firms: [[50, 50], [100, 100], [500, 1]]
published:
  table: bgps/table2
  diagnoses: [bgps/table2_wages]
