defaults: [_study, _self_]
description: The overidentification test where inputs are curved in productivity
designs:
  floor: {_target_: mcsim.designs._stress.curved_rules.CurvedRules}
  bent: {_target_: mcsim.designs._stress.curved_rules.CurvedRules, rules: bent}
  linear: {_target_: mcsim.designs._stress.curved_rules.CurvedRules, rules: linear}
estimators:
  matched_tsls: {_target_: matched_tsls, overidentification: true}
table:
  measures: [bias, coverage, test_rejection_rate]
