defaults: [_study, _self_]
description: Demirer's bounds where capital nearly decides who invests much
designs:
  falling: {_target_: mcsim.designs._stress.thin_overlap.ThinOverlap}
  steep: {_target_: mcsim.designs._stress.thin_overlap.ThinOverlap, slope: -1.2}
  rising: {_target_: mcsim.designs._stress.thin_overlap.ThinOverlap, slope: 0.8, ceiling: 0.6, sigma_rate: 0.3, missing: 0.2}
estimators:
  imperfect_proxy: imperfect_proxy
  imperfect_proxy_forest: imperfect_proxy_forest
replications: 100
table:
  measures: [coverage, mean_set_share]
