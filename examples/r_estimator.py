"""Huber's estimator from R's MASS, beside least squares and a median regression in JAX."""

from pathlib import Path

import jax

import mcsim
from mcsim import numerics


class HeavyTails(mcsim.Design):
    tail: float = 3.0  # the errors' degrees of freedom

    def simulate(self, key):
        first, second = jax.random.split(key)
        x = numerics.normal(first, (100,))
        return {"x": x, "y": 1 + 0.5 * x + numerics.t(second, self.tail, (100,))}

    def truth(self):
        return {"slope": 0.5}


class Lines(mcsim.Estimator):
    def fit(self, data, key):
        y, x = data["y"], numerics.add_constant(data["x"])
        fits = {"mean": numerics.ols(y, x), "median": numerics.quantile_regression(y, x)}
        return {name: fit.estimate({"slope": 1}) for name, fit in fits.items()}


huber = mcsim.REstimator(Path(__file__).with_name("huber.R"), "huber")
draws = mcsim.run(HeavyTails(), {"jax": Lines(), "huber": huber}, sweep={"tail": [5.0, 1000.0]})
print(mcsim.report.table(draws, ["relative_rmse", "coverage"], columns="tail", percent=True))
