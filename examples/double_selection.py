"""Controls that the lasso selects once leave a bias (Belloni, Chernozhukov and Hansen 2014)."""

import jax.numpy as jnp
import numpy as np

import mcsim
from mcsim import numerics


class ManyControls(mcsim.Design):
    def simulate(self, key):
        draws = numerics.normal(key, (100, 202))
        index = draws[:, 2:] @ np.arange(1.0, 201) ** -2
        treatment = 2 * index + draws[:, 0]
        return {"y": 0.5 * treatment + 0.4 * index + draws[:, 1], "d": treatment, "x": draws[:, 2:]}

    def truth(self):
        return {"effect": 0.5}


class Selection(mcsim.Estimator):
    penalty: float = 0.35  # near the usual rule, for errors and controls of variance one

    def fit(self, data, key):
        y, d, x = data["y"], data["d"], data["x"]
        penalties = jnp.full(201, self.penalty).at[0].set(0)  # the treatment itself is free
        once = numerics.lasso(y, jnp.c_[d, x], penalty=penalties).selected[1:]
        of_y, of_d = (numerics.lasso(each, x, penalty=self.penalty).selected for each in (y, d))

        def controlling(chosen):  # a lasso with no penalty on those is least squares on them
            free = jnp.where(chosen, 0, jnp.inf)
            left = (numerics.lasso(each, x, penalty=free).residual for each in (y, d))
            return numerics.ols(*left, errors="HC3").estimate(["effect"])

        return {"single": controlling(once), "double": controlling(of_y | of_d)}


draws = mcsim.run(ManyControls(), {"selection": Selection()}, replications=1000)
print(mcsim.report.table(draws, ["bias", "sd", "coverage", "relative_rmse"], percent=True))
