"""The size and the size-adjusted power of t tests under heteroskedasticity."""

import jax
import jax.numpy as jnp

import mcsim
from mcsim import numerics


class Heteroskedastic(mcsim.Design):
    slope: float = 0.0
    n: int = 50

    def simulate(self, key):
        x, noise = jax.random.normal(key, (2, self.n))
        return {"x": x, "y": 1 + self.slope * x + jnp.abs(x) * noise}

    def truth(self):
        return {"slope": self.slope}


class Ols(mcsim.Estimator):
    errors: str = "HC3"

    def fit(self, data, key):
        fit = numerics.ols(data["y"], numerics.add_constant(data["x"]), errors=self.errors)
        return fit.estimate({"slope": 1}, p_value={"slope": fit.p_value()[1]})


estimators = {errors: Ols(errors) for errors in ("classical", "HC1", "HC3")}
draws = mcsim.run(Heteroskedastic(), estimators, replications=20_000, sweep={"slope": [0.0, 0.5]})
cube = mcsim.summarize(draws, size_adjusted_at={"slope": 0.0})
print(mcsim.report.table(cube, ["test_rejection_rate", "size_adjusted_power"]))
