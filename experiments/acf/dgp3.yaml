defaults: [dgp1, _self_]
description: Ackerberg, Caves and Frazer's design 3, with the features of both others
design: {sigma_labor: 0.37}
