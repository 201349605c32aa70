"""The toolkit's fits against loops over the usual libraries, warm and on the same cores.

python -m benchmarks.toolkit

Both sides draw each sample and fit it in `mcsim.run`'s workers. The loop pays mcsim's own cost of a
Python fit too, so that of a fit which does nothing is taken off.
"""

import time
import warnings
from collections.abc import Callable

import numpy as np

import mcsim

UNIT, PERIOD = np.divmod(np.arange(500 * 20), 20)


class Sampled(mcsim.Design):
    shape: tuple[int, ...]

    def simulate(self, key):
        return mcsim.numerics.normal(key, self.shape)


class Looped(mcsim.PythonDesign):
    shape: tuple[int, ...]

    def simulate(self, rng):
        return rng.standard_normal(self.shape)


class Ours(mcsim.Estimator):
    function: Callable

    def fit(self, data, key):
        return self.function(mcsim.numerics, data).estimate({"b": 0})


class Theirs(mcsim.PythonEstimator):
    function: Callable

    def fit(self, data, rng):
        return mcsim.Estimate({"b": float(self.function(data))})


def two_way(numerics, z, labels=lambda x: x):
    effects = [labels(UNIT), labels(PERIOD)]
    return numerics.ols(z[0], z[1], absorb=effects, weight=z[2] < 1, cluster=effects[0])


def two_way_traced(numerics, z):
    import jax.numpy as jnp

    return two_way(numerics, z, jnp.negative)


def by_hand(numerics, z):
    panel = z[:2].reshape(2, 500, 20)
    panel -= panel.mean(axis=1, keepdims=True)
    y, x = (panel - panel.mean(axis=2, keepdims=True)).reshape(2, -1)
    return numerics.ols(y, x, cluster=UNIT)


def panel_ols(z):
    import pandas as pd
    from linearmodels import PanelOLS

    frame = pd.DataFrame({"y": z[0], "x": z[1]}, pd.MultiIndex.from_arrays([UNIT, PERIOD]))
    frame = frame[z[2] < 1]
    model = PanelOLS(frame["y"], frame[["x"]], entity_effects=True, time_effects=True)
    return model.fit(cov_type="clustered", cluster_entity=True).std_errors.iloc[0]


def quant_reg(z):
    import statsmodels.api as sm

    return sm.QuantReg(z.sum(axis=1), np.c_[np.ones(len(z)), z[:, 1:]]).fit(0.25).bse[0]


def lasso(z):
    from sklearn.linear_model import Lasso

    return Lasso(0.2, fit_intercept=False).fit(z[:, 1:], z[:, :6].sum(axis=1)).coef_[0]


def weighted(z):
    import statsmodels.api as sm

    y, x = z[:, abs(z[1]) < 0.7]
    regressors = np.c_[x >= 0, x * (x >= 0), x**0, x]
    return sm.WLS(y, regressors, 1 - abs(x) / 0.7).fit(cov_type="HC3").bse[0]


def slsqp(z):
    from scipy import optimize

    y, x = z[:, 0], z[:, 1:]
    return optimize.minimize(
        lambda w: (((y - x @ w) ** 2).sum(), -2 * (y - x @ w) @ x),
        np.full(x.shape[1], 1 / x.shape[1]),
        jac=True,
        method="SLSQP",
        bounds=[(0, 1)] * x.shape[1],
        constraints={"type": "eq", "fun": lambda w: w.sum() - 1, "jac": np.ones_like},
    ).x[0]


def sparse(numerics, z):
    return numerics.lasso(z[:, :6].sum(axis=1), z[:, 1:], penalty=0.2)


CASES = {
    "two-way effects, 500 x 20": ((3, 10_000), two_way, panel_ols),
    "the same, labels traced": ((3, 10_000), two_way_traced, panel_ols),
    "a balanced panel by hand": ((3, 10_000), by_hand, None),
    "quantile regression, 500 x 4": (
        (500, 4),
        lambda n, z: n.quantile_regression(z.sum(axis=1), n.add_constant(z[:, 1:]), quantile=0.25),
        quant_reg,
    ),
    "lasso, 200 x 50": ((200, 51), sparse, lasso),
    "lasso, 100 x 200": ((100, 201), sparse, lasso),
    "local polynomial, 500": (
        (2, 500),
        lambda n, z: n.local_polynomial(*z, bandwidth=0.7, jump=True),
        weighted,
    ),
    "simplex, 20 x 38": ((20, 39), lambda n, z: n.simplex_least_squares(z[:, 0], z[:, 1:]), slsqp),
}


def milliseconds(design, estimator, seconds=4.0):
    """For each replication, in a warm run of about this length."""

    def run(replications):
        started = time.perf_counter()
        mcsim.run(design, estimator, replications=replications, compile=True, progress=False)
        return (time.perf_counter() - started) / replications

    replications = 200
    run(replications)
    while (each := run(replications)) * replications < seconds / 2:
        replications = int(min(seconds / each, 20 * replications))
    return 1000 * run(max(int(seconds / each), replications))


def main():
    warnings.simplefilter("ignore")
    overhead = milliseconds(Looped((1,)), Theirs(lambda z: z[0]))
    print(f"{'':32}{'mcsim, ms':>12}{'loop, ms':>12}{'ratio':>8}")
    for name, (shape, ours, theirs) in CASES.items():
        own = milliseconds(Sampled(shape), Ours(ours))
        other = milliseconds(Looped(shape), Theirs(theirs)) - overhead if theirs else np.nan
        print(f"{name:32}{own:12.3f}{other:12.3f}{other / own:8.1f}", flush=True)


if __name__ == "__main__":
    main()
