defaults: [_study, _self_]
description: Li's estimator with few firms in a period
designs:
  balanced: {_target_: mcsim.designs._stress.few_firms.FewFirms, missing: 0}
  unbalanced: {_target_: mcsim.designs._stress.few_firms.FewFirms}
  skewed: {_target_: mcsim.designs._stress.few_firms.FewFirms, n: 600, periods: 3, skew: true, missing: 0.35}
estimators:
  terc: terc
table:
  measures: [bias, sd, model_se, coverage]
