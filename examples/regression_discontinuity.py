"""Conventional and robust intervals at a cutoff (Calonico, Cattaneo and Titiunik 2014)."""

import jax
import jax.numpy as jnp

import mcsim
from mcsim import numerics


class HeadStart(mcsim.Design):
    """The paper's second model, which is fitted to Ludwig and Miller's data."""

    def simulate(self, key):
        first, second = jax.random.split(key)
        x = 2 * numerics.beta(first, 2.0, 4.0, (500,)) - 1
        left = jnp.polyval(jnp.array([0.03, 0.23, 1.45, 3.28, 2.30, 3.71]), x)
        right = jnp.polyval(jnp.array([9.83, -45.02, 74.30, -54.81, 18.49, 0.26]), x)
        return {"x": x, "y": jnp.where(x < 0, left, right) + 0.1295 * numerics.normal(second, 500)}

    def truth(self):
        return {"jump": 0.26 - 3.71}


class Local(mcsim.Estimator):
    bandwidth: float = 0.1

    def fit(self, data, key):
        def of_degree(degree):
            y, x, width = data["y"], data["x"], self.bandwidth
            fit = numerics.local_polynomial(y, x, bandwidth=width, degree=degree, jump=True)
            return fit.estimate({"jump": 0})

        return {"conventional": of_degree(1), "robust": of_degree(2)}


draws = mcsim.run(HeadStart(), {"rd": Local()}, sweep={"bandwidth": [0.1, 0.2]}, replications=5000)
names = {"rd.conventional": "Conventional", "rd.robust": "Robust", "bandwidth": "Bandwidth"}
measures = ["bias", "coverage", "median_interval_length"]
table = mcsim.report.table(draws, measures, columns="estimator", percent=True, rename=names)
print(table, table.to_latex(), sep="\n")
