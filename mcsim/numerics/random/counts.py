"""Poisson and binomial draws: by inversion for small means, and else by Hörmann (1993).

The counts are floats, so that an impossible traced parameter can give NaN.
"""

import math
from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, ArrayLike, PRNGKeyArray

from mcsim.numerics.elementary import horner, log_of_positive
from mcsim.numerics.random.arguments import Shape, as_shape, flat, parameter
from mcsim.numerics.random.rejection import by_rejection, open_uniforms

_LARGEST_INVERTED_MEAN = 64.0
_LARGEST = 1e12  # beyond it, the log of a probability loses the digits that rejection needs
_TERMS_PER_PASS = 16
_NEGLIGIBLE = 1e-19  # a probability that no uniform draw can tell from zero
_STIRLING = (1 / 12, -1 / 360, 1 / 1260)


def poisson(key: PRNGKeyArray, lam: ArrayLike, shape: Shape = None) -> Array:
    """The Poisson law with mean `lam`."""
    lam = parameter("lam", lam, _is_in_range, "from 0 to 1e12")
    return _poisson(key, lam, as_shape(shape, lam))


@partial(jax.jit, static_argnums=2)
def _poisson(key: PRNGKeyArray, lam: ArrayLike, shape: tuple[int, ...]) -> Array:
    mean, size = flat(lam, shape), math.prod(shape)
    valid = _is_in_range(mean)
    large = valid & (mean > _LARGEST_INVERTED_MEAN)

    def inverted(key: PRNGKeyArray) -> Array:
        own = jnp.where(valid & ~large, mean, 0.0)
        return _by_inversion(key, size, own, jnp.exp(-own), lambda k: own * (1 / (k + 1)))

    def propose(key: PRNGKeyArray, size: int, mean: Array) -> tuple[Array, Array]:
        b = 0.931 + 2.53 * jnp.sqrt(mean)
        a, height = -0.059 + 0.02483 * b, 1.1239 + 1.1328 / (b - 3.4)
        k, level = _under_the_hat(key, size, a, b, mean + 0.43, height)
        return k, (k >= 0) & (level <= k * log_of_positive(mean) - mean - _log_factorial(k))

    def rejected(key: PRNGKeyArray) -> Array:
        return by_rejection(propose, key, size, [jnp.where(large, mean, 1e3)], rejected=0.18)

    return jnp.where(valid, _either(key, size, large, inverted, rejected), jnp.nan).reshape(shape)


def binomial(key: PRNGKeyArray, n: ArrayLike, p: ArrayLike, shape: Shape = None) -> Array:
    """The successes in `n` trials with probability `p`."""
    n = parameter("n", n, lambda n: _is_in_range(n) & (n % 1 == 0), "a whole number up to 1e12")
    p = parameter("p", p, lambda p: (p >= 0) & (p <= 1), "from 0 to 1")
    return _binomial(key, n, p, as_shape(shape, n, p))


@partial(jax.jit, static_argnums=3)
def _binomial(key: PRNGKeyArray, n: ArrayLike, p: ArrayLike, shape: tuple[int, ...]) -> Array:
    trials, chance, size = flat(n, shape), flat(p, shape), math.prod(shape)
    valid = _is_in_range(trials) & (trials % 1 == 0) & (chance >= 0) & (chance <= 1)
    rarer = jnp.minimum(chance, 1 - chance)
    large = valid & (trials * rarer > _LARGEST_INVERTED_MEAN)

    def inverted(key: PRNGKeyArray) -> Array:
        n, p = (jnp.where(valid & ~large, each, 0.0) for each in (trials, rarer))
        odds, none = p / (1 - p), jnp.exp(n * jnp.log1p(-p))
        return _by_inversion(key, size, n * p, none, lambda k: odds * (n - k) * (1 / (k + 1)))

    def propose(key: PRNGKeyArray, size: int, n: Array, p: Array) -> tuple[Array, Array]:
        spread, mode = jnp.sqrt(n * p * (1 - p)), jnp.floor((n + 1) * p)
        b = 1.15 + 2.53 * spread
        a, height = -0.0873 + 0.0248 * b + 0.01 * p, (2.83 + 5.1 / b) * spread
        k, level = _under_the_hat(key, size, a, b, n * p + 0.5, height)
        at_mode, log_odds = lax.optimization_barrier(
            (_log_factorial(mode) + _log_factorial(n - mode), log_of_positive(p / (1 - p)))
        )
        ratio = at_mode - _log_factorial(k) - _log_factorial(n - k) + (k - mode) * log_odds
        return k, (k >= 0) & (k <= n) & (level <= ratio)

    def rejected(key: PRNGKeyArray) -> Array:
        parameters = [jnp.where(large, trials, 1e3), jnp.where(large, rarer, 0.5)]
        return by_rejection(propose, key, size, parameters, rejected=0.2)

    counts = _either(key, size, large, inverted, rejected)
    counts = jnp.where(chance > 0.5, trials - counts, counts)
    return jnp.where(valid, counts, jnp.nan).reshape(shape)


def _is_in_range(values: Any) -> Any:
    return (values >= 0) & (values <= _LARGEST)


def _either(key: PRNGKeyArray, size: int, large: Array, small_way: Any, large_way: Any) -> Array:
    """Draw by `large_way` where `large`, else by `small_way`. An unused method is skipped."""

    def if_needed(way: Any, key: PRNGKeyArray, needed: Array) -> Array:
        # Unlike a cond, a loop is skipped under vmap too, if no replication needs it.
        start = needed, jnp.zeros(size)
        draws: Array = lax.while_loop(
            lambda s: s[0], lambda _: (jnp.array(False), way(key)), start
        )[1]
        return draws

    small_key, large_key = jax.random.split(key)
    small = if_needed(small_way, small_key, ~large.all())
    return jnp.where(large, if_needed(large_way, large_key, large.any()), small)


def _by_inversion(
    key: PRNGKeyArray, size: int, mean: Array, of_zero: Array, ratio: Callable[[Any], Array]
) -> Array:
    """How often the distribution function is below a uniform. `ratio(k)` is P(k + 1) / P(k)."""
    (u,) = open_uniforms(key, 1, size)

    def advance(state: Any) -> Any:
        k, probability, total, counts = state
        totals = []
        for step in range(_TERMS_PER_PASS):
            # Rounding may leave the total just short of 1.
            spent = (probability < _NEGLIGIBLE) & (k + step > mean)
            total = jnp.where(spent, 1.0, total + probability)
            probability = probability * ratio(k + step)
            totals.append(total)
        if not total.ndim:  # the same for all draws, so they are worth storing
            totals = list(lax.optimization_barrier(jnp.stack(totals)))
        counts += sum(jnp.where(each < u, 1.0, 0.0) for each in totals)
        return k + _TERMS_PER_PASS, probability, total, counts

    start = jnp.zeros(()), of_zero, jnp.zeros_like(of_zero), jnp.zeros(size)
    counts: Array = lax.while_loop(lambda s: s[3].max(initial=0) == s[0], advance, start)[3]
    return counts


def _under_the_hat(
    key: PRNGKeyArray, size: int, a: Array, b: Array, center: Array, height: Array
) -> tuple[Array, Array]:
    """A candidate of the transformed rejection, and the log of a uniform height under its hat."""
    u, v = open_uniforms(key, 2, size)
    inverse = 1 / (0.5 - jnp.abs(u - 0.5))
    k = jnp.floor((2 * a * inverse + b) * (u - 0.5) + center)
    return lax.optimization_barrier(k), log_of_positive(v * height / (a * inverse**2 + b))


def _log_factorial(k: Array) -> Array:
    """Stirling's series. It is exact enough wherever these laws have any mass."""
    x = k + 1
    series = horner(_STIRLING, (1 / x) ** 2) * (1 / x)
    return (x - 0.5) * log_of_positive(x) - x + math.log(2 * math.pi) / 2 + series
