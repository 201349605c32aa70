defaults: [baseline, _self_]
description: The errors of Hu, Huang and Sasaki's Table 1 in a sample 256 times as large
caveat: At 256,000 firms, 16 times the mean error is the population value for 1,000.
design: {n: 256000}
estimators:
  hhs:
    equations: proxy
    instruments: [log_investment, inputs, next_state]
replications: 40
table:
  measures: [mean_se, sd]
