"""Six studies that draw little but normals, in plain JAX."""

import jax
import jax.numpy as jnp
import numpy as np
from jax.random import normal

from benchmarks.everyday import Everyday


def heteroskedastic(key):
    z = normal(key, (100, 5))
    x = z.at[:, 0].set(1.0)
    return x, x.sum(1) + z[:, 0] * jnp.abs(x[:, 1])


def hc3(data, key):
    x, y = data
    inverse = jnp.linalg.inv(x.T @ x)
    b = inverse @ x.T @ y
    scores = (x @ inverse[1]) * (y - x @ b) / (1 - ((x @ inverse) * x).sum(1))
    return (b[1] - 1) / jnp.sqrt(scores @ scores)


def hc3_loop():
    x = np.random.standard_normal((100, 5))
    error = x[:, 0] * np.abs(x[:, 1])
    x[:, 0] = 1.0
    y = x.sum(1) + error
    inverse = np.linalg.inv(x.T @ x)
    b = inverse @ (x.T @ y)
    scores = (x @ inverse[1]) * (y - x @ b) / (1 - ((x @ inverse) * x).sum(1))
    return (b[1] - 1) / np.sqrt(scores @ scores)


def dickey_fuller(y, key):
    lag, change = y[:-1] - y[:-1].mean(), jnp.diff(y) - jnp.diff(y).mean()
    b = lag @ change / (lag @ lag)
    residual = change - b * lag
    return b / jnp.sqrt(residual @ residual / 248 / (lag @ lag))


def dickey_fuller_loop():
    y = np.cumsum(np.random.standard_normal(251))
    lag, change = y[:-1] - y[:-1].mean(), y[1:] - y[:-1]
    change = change - change.mean()
    b = lag @ change / (lag @ lag)
    residual = change - b * lag
    return b / np.sqrt(residual @ residual / 248 / (lag @ lag))


def binary(key):
    x_key, y_key = jax.random.split(key)
    x = normal(x_key, (500, 5))
    return x, (jax.random.uniform(y_key, (500,)) < jax.nn.sigmoid(0.3 * x.sum(1))) * 1.0


def logit(data, key):
    x, y = data

    def newton(_, b):
        p = jax.nn.sigmoid(x @ b)
        return b + jnp.linalg.solve((x.T * (p * (1 - p))) @ x, x.T @ (y - p))

    return jax.lax.fori_loop(0, 6, newton, jnp.zeros(5))[0]


def logit_loop():
    x, b = np.random.standard_normal((500, 5)), np.zeros(5)
    y = (np.random.random(500) < 1 / (1 + np.exp(-0.3 * x.sum(1)))) * 1.0
    for _ in range(6):
        p = 1 / (1 + np.exp(-(x @ b)))
        b = b + np.linalg.solve((x.T * (p * (1 - p))) @ x, x.T @ (y - p))
    return b[0]


def clustered(key):
    z = normal(key, (2, 12, 31))
    return z[:, :, :1] + z[:, :, 1:]


def wild_cluster(data, key):
    x, y = data[0] - data[0].mean(), data[1] - data[1].mean()
    squares, signs = (x * x).sum(1), jax.random.rademacher(key, (399, 12))
    scores = jnp.vstack([jnp.ones(12), signs]) * (x * y).sum(1)
    b = scores.sum(1) / squares.sum()
    t = jnp.abs(b) / jnp.sqrt(((scores - b[:, None] * squares) ** 2).sum(1))
    return (t[1:] >= t[0]).mean()


def wild_cluster_loop():
    z = np.random.standard_normal((2, 12, 31))
    data = z[:, :, :1] + z[:, :, 1:]
    x, y = data[0] - data[0].mean(), data[1] - data[1].mean()
    squares, signs = (x * x).sum(1), np.where(np.random.random((400, 12)) < 0.5, 1.0, -1.0)
    signs[0] = 1.0
    scores = signs * (x * y).sum(1)
    b = scores.sum(1) / squares.sum()
    t = np.abs(b) / np.sqrt(((scores - b.reshape(400, 1) * squares) ** 2).sum(1))
    return (t[1:] >= t[0]).mean()


def bootstrap_median(x, key):
    medians = jnp.median(x[jax.random.randint(key, (199, 101), 0, 101)], axis=1)
    return jnp.median(x) / medians.std()


def bootstrap_median_loop():
    x = np.random.standard_normal(101)
    return np.median(x) / np.median(x[np.random.randint(0, 101, (199, 101))], axis=1).std()


def bootstrap_median_numba():
    x, medians = np.random.standard_normal(101), np.empty(199)
    for resample in range(199):
        medians[resample] = np.median(x[np.random.randint(0, 101, 101)])
    return np.median(x) / medians.std()


def dynamic_panel(key):
    z = normal(key, (32, 200))
    return jax.lax.scan(lambda y, shock: (0.5 * y + z[0] + shock,) * 2, 2 * z[0], z[1:])[1][-11:]


def within(y, key):
    lag = y[:-1] - y[:-1].mean(0)
    return (lag * y[1:]).sum() / (lag * lag).sum()


def within_loop():
    z, y = np.random.standard_normal((32, 200)), np.empty((32, 200))
    y[0] = 2 * z[0]
    for period in range(1, 32):
        y[period] = 0.5 * y[period - 1] + z[0] + z[period]
    lag = y[21:31] - y[21:31].sum(0) / 10
    return (lag * y[22:]).sum() / (lag * lag).sum()


STUDIES = {
    "HC3 t test": Everyday(heteroskedastic, hc3, hc3_loop),
    "Dickey-Fuller": Everyday(
        lambda key: jnp.cumsum(normal(key, (251,))), dickey_fuller, dickey_fuller_loop
    ),
    "logit": Everyday(binary, logit, logit_loop),
    "wild cluster bootstrap": Everyday(clustered, wild_cluster, wild_cluster_loop),
    "bootstrapped median": Everyday(
        lambda key: normal(key, (101,)),
        bootstrap_median,
        bootstrap_median_loop,
        bootstrap_median_numba,
    ),
    "Nickell bias": Everyday(dynamic_panel, within, within_loop),
}
