"""With weak instruments 2SLS leans towards OLS, and LIML much less. Medians judge both."""

import jax

import mcsim
from mcsim import numerics


class Weak(mcsim.Design):
    concentration: float = 10.0
    instruments: int = 8
    n: int = 200

    def simulate(self, key):
        first, second = jax.random.split(key)
        z = numerics.normal(first, (self.n, self.instruments))
        u, v = numerics.multivariate_normal(second, [0, 0], [[1, 0.8], [0.8, 1]], self.n).T
        x = z[:, 0] * (self.concentration / self.n) ** 0.5 + v
        return {"y": x + u, "x": x, "z": z}

    def truth(self):
        return {"beta": 1.0}


class Iv(mcsim.Estimator):
    liml: bool = False

    def fit(self, data, key):
        method = numerics.liml if self.liml else numerics.tsls
        return method(data["y"], None, data["x"], data["z"]).estimate("beta")


estimators = {"2SLS": Iv(), "LIML": Iv(liml=True)}
draws = mcsim.run(Weak(), estimators, replications=5000, sweep={"concentration": [10, 100]})
print(mcsim.report.table(draws, ["median_bias", "coverage"]))
