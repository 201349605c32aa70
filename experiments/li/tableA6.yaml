defaults: [_table, _self_]
description: Li, Table A.6, the local average response (a reconstruction)
published:
  rows: [statistic]
