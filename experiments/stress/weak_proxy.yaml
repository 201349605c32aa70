defaults: [_study, _self_]
description: The two-proxy likelihood where investment tells little of productivity
designs:
  faint: {_target_: mcsim.designs._stress.censored_investment.CensoredInvestment}
  moderate: {_target_: mcsim.designs._stress.censored_investment.CensoredInvestment, response: 0.4}
  strong: {_target_: mcsim.designs._stress.censored_investment.CensoredInvestment, response: 1.2}
  value_added: {_target_: mcsim.designs._stress.censored_investment.CensoredInvestment, beta_m: null, rho: 0.2, response: 0.05}
estimators:
  two_proxy_mle: two_proxy_mle
