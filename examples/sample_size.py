"""How many in each group give a two-sample t test a power of 80%?"""

import jax.numpy as jnp

import mcsim
from mcsim import numerics


class Trial(mcsim.Design):
    effect: float = 0.3
    n: int = 100

    def simulate(self, key):
        treated = jnp.arange(2 * self.n) < self.n
        return {"treated": treated, "y": self.effect * treated + numerics.normal(key, 2 * self.n)}

    def truth(self):
        return {"effect": self.effect}


class TTest(mcsim.Estimator):
    def fit(self, data, key):
        fit = numerics.ols(data["y"], numerics.add_constant(data["treated"]))
        return fit.estimate([None, "effect"])


solution = mcsim.solve(
    Trial(), TTest(), vary="n", between=(10, 500), measure="rejection_rate", target=0.8
)
print(solution)
