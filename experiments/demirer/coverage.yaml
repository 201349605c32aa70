defaults: [_study, _self_]
description: Coverage and size of Demirer's confidence set in the informative design
table:
  measures: [mean, coverage, mean_upper, mean_set_share]
