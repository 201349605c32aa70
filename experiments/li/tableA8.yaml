defaults: [_table, _self_]
description: Li, Table A.8, other degrees of the basis (a reconstruction)
sweep:
  degree:
    1: {terc.degree: 1, scorer.degree: 1}
    2: {terc.degree: 2, scorer.degree: 2}
    3: {terc.degree: 3, scorer.degree: 3}
published:
  rows: [degree]
