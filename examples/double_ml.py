"""Double machine learning with random forests, beside a compiled OLS on the same samples.

The model is partially linear, as in Chernozhukov et al. (2018): y = theta d + g(x) + u and
d = m(x) + v. OLS controls for x linearly, so what is nonlinear in both g and m biases it.

    python examples/double_ml.py [REPLICATIONS]
"""

import sys

import jax
import jax.numpy as jnp
import numpy as np
from sklearn.ensemble import RandomForestRegressor
from sklearn.model_selection import KFold, cross_val_predict

import mcsim


class PartiallyLinear(mcsim.Design):
    theta: float = 0.5
    n: int = 500
    controls: int = 3

    def simulate(self, key):
        x_key, d_key, y_key = jax.random.split(key, 3)
        x = jax.random.uniform(x_key, (self.n, self.controls), minval=-2, maxval=2)
        d = jnp.abs(x[:, 0]) + 0.5 * x[:, 1] + jax.random.normal(d_key, (self.n,))
        y = self.theta * d + x[:, 0] ** 2 + x[:, 2] + jax.random.normal(y_key, (self.n,))
        return {"y": y, "d": d, "x": x}

    def truth(self):
        return {"theta": self.theta}


class LinearControls(mcsim.Estimator):
    def fit(self, data, key):
        fit = mcsim.numerics.regress(data["y"], jnp.vstack([data["d"], data["x"].T]))
        return mcsim.Estimate({"theta": fit.coefficients[1]}, {"theta": fit.std_error[1]})


class DoubleMl(mcsim.PythonEstimator):
    trees: int = 50
    folds: int = 3

    def fit(self, data, rng):
        forest = RandomForestRegressor(
            self.trees, min_samples_leaf=5, random_state=rng.integers(2**32)
        )
        y, d = (
            data[name] - cross_val_predict(forest, data["x"], data[name], cv=KFold(self.folds))
            for name in ("y", "d")
        )
        theta = d @ y / (d @ d)
        error = np.linalg.norm(d * (y - theta * d)) / (d @ d)
        return mcsim.Estimate({"theta": theta}, {"theta": error})


replications = int(sys.argv[1]) if sys.argv[1:] else 200
estimators = {"ols": LinearControls(), "double ml": DoubleMl()}
draws = mcsim.run(PartiallyLinear(), estimators, replications=replications, timeout=60)
print(mcsim.report.table(draws))
print(mcsim.report.table(draws, "mean_seconds"))
