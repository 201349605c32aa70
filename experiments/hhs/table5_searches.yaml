defaults: [table4_searches, _self_]
description: A diagnosis of Hu, Huang and Sasaki's Table 5, with stalled searches for Wooldridge and LP
design: {heteroskedasticity: 1.0}
published:
  table: hhs/table5
  design: diagnosis
