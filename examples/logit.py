"""The small-sample bias of the logit, with a vector of coefficients and its likelihood."""

import jax
import jax.numpy as jnp

import mcsim
from mcsim import numerics


class Choices(mcsim.Design):
    beta: tuple[float, ...] = (-0.5, 1.0, 0.5)
    n: int = 100

    def simulate(self, key):
        first, second = jax.random.split(key)
        x = numerics.add_constant(numerics.normal(first, (self.n, len(self.beta) - 1)))
        return {"x": x, "y": x @ jnp.array(self.beta) + jax.random.logistic(second, (self.n,)) > 0}

    def truth(self):
        return {"beta": self.beta}


class Logit(mcsim.Estimator):
    def fit(self, data, key):
        def log_likelihood(beta):
            return jax.nn.log_sigmoid((2 * data["y"] - 1) * (data["x"] @ beta))

        start = jnp.zeros(data["x"].shape[1])
        return numerics.maximum_likelihood(log_likelihood, start, errors="hessian").estimate("beta")


draws = mcsim.run(Choices(), Logit(), replications=2000, sweep={"n": [50, 500]})
print(mcsim.report.table(draws))
