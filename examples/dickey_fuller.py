"""Critical values of the Dickey-Fuller test with a constant: quantiles under a unit root."""

import jax.numpy as jnp

import mcsim
from mcsim import numerics


class RandomWalk(mcsim.Design):
    periods: int = 100

    def simulate(self, key):
        return jnp.cumsum(numerics.normal(key, (self.periods + 1,)))


class DickeyFuller(mcsim.Estimator):
    def fit(self, y, key):
        fit = numerics.ols(jnp.diff(y), numerics.add_constant(y[:-1]))
        return mcsim.Estimate({"tau": fit.t_statistic()[1]}, status=fit.status)


draws = mcsim.run(RandomWalk(), DickeyFuller(), replications=100_000, sweep={"periods": [25, 250]})
cube = mcsim.summarize(draws, quantiles=[0.01, 0.05, 0.1])
print(mcsim.report.table(cube, "quantile"))
