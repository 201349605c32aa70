defaults: [_table, _self_]
description: Hu, Huang and Sasaki, Table 3, both equations
sweep:
  degree: [1, 2, 3]
published:
  causes:
    - ids: ["*P=3*"]
      note: >-
        Shown by hhs/instruments: a cubic law is weakly identified by the instruments that the paper
        lists, and its spreads move many times over with those that we add.
    - ids: ["*P=2*/rho_*"]
      note: >-
        Shown by hhs/instruments: the spreads of a quadratic law move several times over with the
        instruments that we add for it.
