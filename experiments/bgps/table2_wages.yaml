defaults: [table2, _self_]
description: A diagnosis of Bang, Gao, Postlewaite and Sieg's Table 2, with other mean wages
caveat: >-
  A diagnosis, which is no reproduction. The wages' means were chosen for their fit to the
  intercepts. The paper's column RMSE holds mean squared errors.
design: {mu_z1: 2.85, mu_z2: 2.61}
published:
  design: diagnosis
  diagnoses: []
  only: ["*/alpha_0/*"]
