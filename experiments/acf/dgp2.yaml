defaults: [dgp1, _self_]
description: Ackerberg, Caves and Frazer's design 2, with optimisation error in labour
design: {sigma_wage: 0.0, timing: 0.0, sigma_labor: 0.37}
