defaults: [table9, _self_]
description: A diagnosis of Bang, Gao, Postlewaite and Sieg's Table 9, with other loadings and mean wages
caveat: >-
  A diagnosis, which is no reproduction. The wages' means were chosen for their fit to the
  intercepts. The paper's column RMSE holds mean squared errors.
design: # the mean log wages become 3.24 and 2.78
  _target_: mcsim.diagnoses.bgps.TransposedLoadings
  shift_z1: 0.39
  shift_z2: 0.17
published:
  design: diagnosis
  diagnoses: []
  only: ["*/alpha_0/*"]
