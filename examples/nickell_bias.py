"""The within estimator of an autoregression is biased in short panels (Nickell 1981)."""

import jax
import jax.numpy as jnp

import mcsim
from mcsim import numerics


class DynamicPanel(mcsim.Design):
    rho: float = 0.5
    periods: int = 5
    units: int = 500

    def simulate(self, key):
        effect, start, *shocks = numerics.normal(key, (self.periods + 2, self.units))
        first = start / jnp.sqrt(1 - self.rho**2)  # from the stationary law
        _, later = jax.lax.scan(lambda y, u: (self.rho * y + u,) * 2, first, jnp.stack(shocks))
        return effect + jnp.vstack([first, later])

    def truth(self):
        return {"rho": self.rho}


class Within(mcsim.Estimator):
    def fit(self, y, key):
        now, lag = ((each - each.mean(axis=0)).ravel() for each in (y[1:], y[:-1]))
        return mcsim.Estimate({"rho": now @ lag / (lag @ lag)})


draws = mcsim.run(DynamicPanel(), Within(), sweep={"rho": [0.5, 0.9], "periods": [5, 20]})
names = {"rho": mcsim.report.Math(r"\rho"), "periods": mcsim.report.Math("T")}
table = mcsim.report.table(
    draws, "bias", columns="periods", rename=names, caption="Nickell's bias", label="tab:nickell"
)
print(table, table.to_latex(), sep="\n")
