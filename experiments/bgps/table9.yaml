defaults: [_specifications, _self_]
description: Bang, Gao, Postlewaite and Sieg, Table 9, partially latent wages
design:
  markets: 500
  firms: 1
  latent_wages: true
  sigma_eta: 0.05 # our choice
estimators:
  matched_tsls: {latent_wages: shifters} # as in the paper
published:
  table: bgps/table9
  diagnoses: [bgps/table9_wages]
