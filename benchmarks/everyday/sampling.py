"""Seven studies that resample, sort, or draw from other laws.

`random` is `jax.random` or `mcsim.numerics`, whose samplers take their arguments in the same order.
"""

import math
from functools import partial

import jax
import jax.numpy as jnp
import numba
import numpy as np
from jax.scipy.special import ndtr
from scipy import special

from benchmarks.everyday import Everyday

RNG = np.random.default_rng()
ERRORS = np.array([[1.0, 0.8], [0.8, 1.0]])
ROOT = np.linalg.cholesky(ERRORS)
DECILES = np.array([0.1, 0.5, 0.9])


def garch(random, key):
    def advance(variance, shock):
        return 0.1 + (0.1 * shock**2 + 0.8) * variance, jnp.sqrt(variance) * shock

    return jax.lax.scan(advance, 1.0, random.t(key, 8.0, (500,)) * 0.75**0.5)[1]


def arch_test(y, key):
    squares = y**2 - (y**2).mean()
    return squares[1:] @ squares[:-1] / (squares @ squares)


def garch_loop():
    shocks = np.random.standard_t(8.0, 500) * 0.75**0.5
    growth = np.cumprod(0.1 * shocks[:-1] ** 2 + 0.8)  # the recursion in closed form
    variances = np.append(1.0, growth * (1 + 0.1 * np.cumsum(1 / growth)))
    squares = variances * shocks**2
    squares -= squares.mean()
    return squares[1:] @ squares[:-1] / (squares @ squares)


def permutation_test(random, x, key):
    shuffled = jax.vmap(lambda key: random.permutation(key, x))(jax.random.split(key, 199))
    return (shuffled[:, :30].sum(1) >= x[:30].sum()).mean()


def permutation_loop():
    x = RNG.standard_normal(60)
    return (RNG.permuted(np.tile(x, (199, 1)), axis=1)[:, :30].sum(1) >= x[:30].sum()).mean()


def permutation_numba():
    x, above = np.random.standard_normal(60), 0
    for _ in range(199):
        above += np.random.permutation(x)[:30].sum() >= x[:30].sum()
    return above / 199


def pairs_bootstrap(random, data, key):
    rows = random.choice(key, 100, (199, 100))
    x, y = data[0][rows], data[1][rows]
    x = x - x.mean(1, keepdims=True)
    return ((x * y).sum(1) / (x * x).sum(1)).std()


def pairs_loop():
    data, rows = np.random.standard_normal((2, 100)), np.random.randint(0, 100, 199 * 100)
    x, y = data[0][rows].reshape(199, 100), data[1][rows].reshape(199, 100)
    x = x - x.sum(1).reshape(199, 1) / 100
    return ((x * y).sum(1) / (x * x).sum(1)).std()


def skewness_by_deciles(x, key):
    low, median, high = jnp.quantile(x, DECILES)
    return (high + low - 2 * median) / (high - low)


def deciles_loop():
    low, median, high = np.quantile(np.random.chisquare(4.0, 2000), DECILES)
    return (high + low - 2 * median) / (high - low)


def weak_instruments(random, key):
    z_key, error_key = jax.random.split(key)
    z = random.normal(z_key, (200, 4))
    errors = random.multivariate_normal(error_key, jnp.zeros(2), ERRORS, (200,))
    return z, 0.1 * z.sum(1) + errors[:, 0], errors[:, 1]


def two_stage(data, key):
    z, x, y = data
    fitted = z @ jnp.linalg.solve(z.T @ z, z.T @ x)
    return fitted @ y / (fitted @ x)


def two_stage_loop():
    z, errors = np.random.standard_normal((200, 4)), ROOT @ np.random.standard_normal((2, 200))
    x = 0.1 * z.sum(1) + errors[0]
    fitted = z @ np.linalg.solve(z.T @ z, z.T @ x)
    return fitted @ errors[1] / (fitted @ x)


def latent_index(random, key):
    z = random.normal(key, (4, 500))
    return z[1:], jnp.sign(0.4 * z[1:].sum(0) + z[0])


def probit(data, key):
    x, sign = data

    def newton(_, b):
        index = sign * (b @ x)
        mills = jnp.exp(-(index**2) / 2) / ndtr(index) / math.sqrt(2 * math.pi)
        return b + jnp.linalg.solve((x * (mills * (mills + index))) @ x.T, x @ (sign * mills))

    return jax.lax.fori_loop(0, 5, newton, jnp.zeros(3))[0]


def probit_with(normal_cdf):
    def replicate():
        z, b = np.random.standard_normal((4, 500)), np.zeros(3)
        x, sign = z[1:], np.sign(0.4 * z[1:].sum(0) + z[0])
        for _ in range(5):
            index = sign * (b @ x)
            mills = np.exp(-(index**2) / 2) / normal_cdf(index) / math.sqrt(2 * math.pi)
            b = b + np.linalg.solve((x * (mills * (mills + index))) @ x.T, x @ (sign * mills))
        return b[0]

    return replicate


def probit_numba():
    return probit_with(numba.vectorize(lambda x: math.erfc(-x / math.sqrt(2)) / 2))


def overdispersed(random, key):
    x_key, mixing_key, y_key = jax.random.split(key, 3)
    x = random.normal(x_key, (2, 500)).at[0].set(1.0)
    mean = jnp.exp(0.5 * x.sum(0)) * random.gamma(mixing_key, 4.0, (500,)) / 4
    return x, random.poisson(y_key, mean)


def poisson_regression(data, key):
    x, y = data

    def newton(_, b):
        mean = jnp.exp(b @ x)
        return b + jnp.linalg.solve((x * mean) @ x.T, x @ (y - mean))

    return jax.lax.fori_loop(0, 5, newton, jnp.array([jnp.log(y.mean()), 0.0]))[1]


def poisson_with(counts):
    def replicate():
        x = np.random.standard_normal((2, 500))
        x[0] = 1.0
        y = counts(np.exp(0.5 * x.sum(0)) * np.random.standard_gamma(4.0, 500) / 4)
        b = np.array([np.log(y.mean()), 0.0])
        for _ in range(5):
            mean = np.exp(b @ x)
            b = b + np.linalg.solve((x * mean) @ x.T, x @ (y - mean))
        return b[1]

    return replicate


def poisson_numba():
    return poisson_with(numba.njit(lambda means: np.array([np.random.poisson(m) for m in means])))


def studies(random):
    """The studies, drawing with this module."""
    return {
        "GARCH with t errors": Everyday(partial(garch, random), arch_test, garch_loop),
        "permutation test": Everyday(
            lambda key: random.normal(key, (60,)),
            partial(permutation_test, random),
            permutation_loop,
            permutation_numba,
        ),
        "pairs bootstrap": Everyday(
            lambda key: random.normal(key, (2, 100)), partial(pairs_bootstrap, random), pairs_loop
        ),
        "deciles of chi-square": Everyday(
            lambda key: random.chisquare(key, 4.0, (2000,)), skewness_by_deciles, deciles_loop
        ),
        "weak instruments": Everyday(partial(weak_instruments, random), two_stage, two_stage_loop),
        "probit": Everyday(
            partial(latent_index, random), probit, probit_with(special.ndtr), probit_numba()
        ),
        "Poisson regression": Everyday(
            partial(overdispersed, random),
            poisson_regression,
            poisson_with(RNG.poisson),
            poisson_numba(),
        ),
    }
