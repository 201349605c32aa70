"""An equilibrium by optimistix: with peer effects, least squares is biased and 2SLS is not."""

import jax.numpy as jnp
import optimistix

import mcsim
from mcsim import numerics


def neighbours(values):  # on a circle
    return (jnp.roll(values, 1) + jnp.roll(values, -1)) / 2


class Peers(mcsim.Design):
    peer: float = 0.4

    def simulate(self, key):
        x, noise = numerics.normal(key, (2, 300))
        solver = optimistix.FixedPointIteration(rtol=1e-12, atol=1e-12)
        found = optimistix.fixed_point(
            lambda y, _: self.peer * neighbours(y) + x + noise, solver, x, throw=False
        )
        # With throw=False, a sample without an equilibrium is counted, and the study goes on.
        solved = found.result == optimistix.RESULTS.successful
        return mcsim.Sample({"x": x, "y": found.value}, valid=solved)

    def truth(self):
        return {"peer": self.peer}


class Reflection(mcsim.Estimator):
    def fit(self, data, key):
        y, x = data["y"], data["x"]
        plain = numerics.ols(y, jnp.c_[x, neighbours(y)])
        instrumented = numerics.tsls(y, x, neighbours(y), neighbours(x))
        return {"ols": plain.estimate({"peer": 1}), "tsls": instrumented.estimate({"peer": 1})}


draws = mcsim.run(Peers(), {"fit": Reflection()})
print(mcsim.report.table(draws))
