defaults: [_table, _self_]
description: Hu, Huang and Sasaki, Table 6, a quadratic law of motion
design: {rho_2: -0.025}
sweep:
  degree: [1, 2, 3]
published:
  causes:
    - ids: ["*P=1*"]
      note: >-
        Conjecture: the law is misspecified here, so the estimator's limit depends on its
        instruments and weights, which are partly our choice.
    - ids: ["*P=3*"]
      note: >-
        Shown by hhs/instruments: a cubic law is weakly identified by the instruments that the paper
        lists, and its spreads move many times over with those that we add.
    - ids: ["*P=2*/rho_*"]
      note: >-
        Shown by hhs/instruments: the spreads of a quadratic law move several times over with the
        instruments that we add for it.
