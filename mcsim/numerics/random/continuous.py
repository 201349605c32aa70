"""Draws from continuous laws. Arguments are in the order of `jax.random`'s.

Parameters may be arrays. An impossible one is refused, or fails the sample if it is traced.
"""

import math
from functools import partial

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, ArrayLike, PRNGKeyArray

from mcsim.numerics.elementary import log_of_positive, sine_and_cosine
from mcsim.numerics.random.arguments import (
    Shape,
    as_shape,
    flat,
    is_covariance,
    parameter,
    positive,
)
from mcsim.numerics.random.basic import normal
from mcsim.numerics.random.rejection import by_rejection, open_uniforms


def t(key: PRNGKeyArray, df: ArrayLike, shape: Shape = None) -> Array:
    """Student's t, by the polar form of Bailey (1994), which needs no rejection."""
    df = parameter("df", df, lambda x: x > 0, "above 0")
    return _t(key, df, as_shape(shape, df))


@partial(jax.jit, static_argnums=2)
def _t(key: PRNGKeyArray, df: ArrayLike, shape: tuple[int, ...]) -> Array:
    df, (u, v) = flat(df, shape), open_uniforms(key, 2, math.prod(shape))
    df = jnp.where(df > 0, jnp.minimum(df, 1e100), jnp.nan)
    radius = jnp.sqrt(df * jnp.expm1(-2 / df * log_of_positive(u)))
    return lax.optimization_barrier(radius * sine_and_cosine((v - 0.5) * math.pi)[0]).reshape(shape)


def gamma(key: PRNGKeyArray, a: ArrayLike, shape: Shape = None) -> Array:
    """The gamma law of shape `a` and scale 1, by the method of Marsaglia and Tsang (2000)."""
    a = positive("a", a)
    return _gamma(key, a, as_shape(shape, a))


@partial(jax.jit, static_argnums=2)
def _gamma(key: PRNGKeyArray, a: ArrayLike, shape: tuple[int, ...]) -> Array:
    draws, log_factor = _gamma_in_parts(key, flat(a, shape), math.prod(shape))
    return lax.optimization_barrier(draws * jnp.exp(log_factor)).reshape(shape)


def _gamma_in_parts(key: PRNGKeyArray, a: Array, size: int) -> tuple[Array, Array]:
    """Two arrays x and y that give the draws as x * exp(y). That product may underflow."""

    def propose(key: PRNGKeyArray, size: int, d: Array) -> tuple[Array, Array]:
        normal_key, uniform_key = jax.random.split(key)
        z, (u,) = normal(normal_key, (size,)), open_uniforms(uniform_key, 1, size)
        root = 1 + z * (1 / jnp.sqrt(9 * d))
        bound = z * z / 2 + d * (1 - root**3 + 3 * log_of_positive(root))
        return d * root**3, (root > 0) & (log_of_positive(u) < bound)

    valid = (a > 0) & (a < jnp.inf)
    main_key, boost_key = jax.random.split(key)
    raised = jnp.where(valid, a + (a < 1), 1.0)
    draws = by_rejection(propose, main_key, size, [raised - 1 / 3], rejected=0.05)

    def boost() -> Array:
        return jnp.where(
            a < 1, log_of_positive(open_uniforms(boost_key, 1, size)[0]) * (1 / a), 0.0
        )

    return jnp.where(valid, draws, jnp.nan), lax.cond((a < 1).any(), boost, lambda: jnp.zeros(size))


def chisquare(key: PRNGKeyArray, df: ArrayLike, shape: Shape = None) -> Array:
    """The chi-square law."""
    return 2 * gamma(key, positive("df", df) / 2, shape)


def beta(key: PRNGKeyArray, a: ArrayLike, b: ArrayLike, shape: Shape = None) -> Array:
    """The beta law, from two gamma draws."""
    a, b = positive("a", a), positive("b", b)
    return _beta(key, a, b, as_shape(shape, a, b))


@partial(jax.jit, static_argnums=3)
def _beta(key: PRNGKeyArray, a: ArrayLike, b: ArrayLike, shape: tuple[int, ...]) -> Array:
    both = jnp.stack(jnp.broadcast_arrays(flat(a, shape), flat(b, shape)))
    (x, y), (log_x, log_y) = lax.map(
        lambda pair: _gamma_in_parts(pair[0], pair[1], math.prod(shape)),
        (jax.random.split(key), both),
    )
    return lax.optimization_barrier(x / (x + y * jnp.exp(log_y - log_x))).reshape(shape)


def multivariate_normal(
    key: PRNGKeyArray, mean: ArrayLike, cov: ArrayLike, shape: Shape = ()
) -> Array:
    """Normal vectors along a last axis. The covariance may be singular."""
    cov = parameter("cov", cov, is_covariance, "a symmetric, positive semi-definite matrix")
    mean, cov = jnp.asarray(mean, float), jnp.asarray(cov, float)
    if mean.ndim != 1 or cov.shape != mean.shape * 2:
        raise ValueError(f"a mean of shape {mean.shape} does not fit a covariance of {cov.shape}")
    scale = jnp.sqrt(jnp.diagonal(cov))
    divisor = jnp.where(scale > 0, scale, 1.0)
    correlation = cov / divisor / divisor[:, None]
    values, vectors = jnp.linalg.eigh(correlation)
    # The symmetric root is unique, so cells with similar covariances get similar draws.
    root = (vectors * jnp.sqrt(jnp.where(values > 1e-14, values, 0.0))) @ vectors.T * scale
    return mean + normal(key, (*as_shape(shape), len(mean))) @ root
