defaults: [_table, _self_]
description: Hu, Huang and Sasaki, Table 7, productivity below a unit root
design: {rho_1: 0.95}
sweep:
  degree: [1, 2, 3]
published:
  causes:
    - ids: ["*/hhs/beta_k/sd", "*/hhs/beta_k/rmse"]
      note: >-
        With both equations our estimate of beta_k varies more than the paper's, also in large
        samples. No cause is known; the output equation alone matches.
    - ids: ["*P=3*"]
      note: >-
        A cubic law is weakly identified by the instruments that the paper lists, so its results
        depend on those that we add.
    - ids: ["*P=2*/rho_*"]
      note: >-
        The law's coefficients depend on the instruments that we add for its quadratic term.
