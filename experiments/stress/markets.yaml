defaults: [_study, _self_]
description: The linear estimators of markets
designs:
  latent_inputs: {_target_: latent_inputs}
  market_shocks: {_target_: latent_inputs, market_share: 0.2}
  correlated_latent_wages: {_target_: latent_inputs, latent_wages: true, eta_correlation: 0.5}
  the_same_with_one_firm: {_target_: latent_inputs, latent_wages: true, eta_correlation: 0.5, markets: 2500, firms: 1}
estimators:
  infeasible_tsls: infeasible_tsls
  matched_tsls: matched_tsls
  duality: duality
replications: 1000
