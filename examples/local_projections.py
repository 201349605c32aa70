"""Local projections (Jordà 2005) in a persistent series: their bias, and their coverage."""

import jax
import jax.numpy as jnp
import numpy as np

import mcsim
from mcsim import numerics

HORIZONS = np.array([1, 3, 6, 12])


class Persistent(mcsim.Design):
    rho: float = 0.9

    def simulate(self, key):
        shocks = numerics.normal(key, (240,))
        return jax.lax.scan(lambda y, shock: (self.rho * y + shock,) * 2, 0.0, shocks)[1]

    def truth(self):
        return {"irf": mcsim.along(self.rho**HORIZONS, horizon=HORIZONS)}


class Projections(mcsim.Estimator):
    augmented: bool = False  # by one more lag, after Montiel Olea and Plagborg-Møller (2021)

    def fit(self, y, key):
        x = numerics.add_constant(jnp.c_[y[1:], y[:-1]] if self.augmented else y[1:])
        errors = "HC1" if self.augmented else "newey_west"
        fits = [numerics.ols(y[1 + h :], x[:-h], errors=errors) for h in HORIZONS]
        slopes, spreads = jnp.array([(fit.coefficients[1], fit.std_error[1]) for fit in fits]).T
        status = jnp.array([fit.status for fit in fits]).max()
        irf = mcsim.along(slopes, horizon=HORIZONS)
        return mcsim.Estimate({"irf": irf}, {"irf": spreads}, status=status)


methods = {"Newey-West": Projections(), "lag-augmented": Projections(augmented=True)}
draws = mcsim.run(Persistent(), methods, sweep={"rho": [0.5, 0.95]}, replications=5000)
measures = ["bias", "coverage", "simultaneous_coverage"]
layout = {"panels": "rho", "rows": ["estimator", "measure"], "columns": "horizon"}
table = mcsim.report.table(draws, measures, **layout, percent=True, mcse="beneath")
print(table, table.to_latex(), sep="\n")
