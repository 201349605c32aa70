"""Random integers, signs, orders and choices. Arguments are in the order of `jax.random`'s."""

import math
import numbers
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, PRNGKeyArray

from mcsim.numerics.linalg import take_rows
from mcsim.numerics.random.arguments import Shape, as_shape, parameter
from mcsim.numerics.random.basic import random_bits
from mcsim.numerics.random.rejection import open_uniforms

_LARGEST_SPAN_OF_PAIRS = 2**14
_MOST_COMPARED = 16


def integers(key: PRNGKeyArray, shape: Shape, low: int, high: int) -> Array:
    """Integers from `low` up to `high`, without it.

    Their probabilities are equal to within a factor of 1 + 2^-32, or closer.
    """
    call = "The call is integers(key, shape, low, high)"
    if not (isinstance(low, numbers.Integral) and isinstance(high, numbers.Integral)):
        raise ValueError(f"{call}, with Python integers. For other limits, use jax.random.randint")
    low, high = int(low), int(high)  # the span of NumPy's integers may overflow
    if not 0 < high - low < 2**32:
        raise ValueError(f"there must be from 1 to 2**32 - 1 integers in [{low}, {high}). {call}")
    if isinstance(shape, int) and shape < low:  # these could be NumPy's (low, high, size)
        raise ValueError(f"{call}. If {shape} is the shape, it must be a tuple, ({shape},)")
    return low + _below(key, as_shape(shape), high - low)


@partial(jax.jit, static_argnums=(1, 2))
def _below(key: PRNGKeyArray, shape: tuple[int, ...], span: int) -> Array:
    """The whole part of a 64-bit fraction times the span. A small span gets two draws from one."""
    size, each = math.prod(shape), 2 if span <= _LARGEST_SPAN_OF_PAIRS else 1
    bits = lax.optimization_barrier(random_bits(key, math.ceil(size / each)))
    fractions = bits * jnp.array([[1], [span]][:each], jnp.uint64)
    draws = ((fractions >> 32) * span + ((fractions & (2**32 - 1)) * span >> 32)) >> 32
    return lax.optimization_barrier(draws.astype(jnp.int64)).ravel()[:size].reshape(shape)


def signs(key: PRNGKeyArray, shape: Shape) -> Array:
    """Rademacher draws, as the floats -1 and 1. Each takes one random bit."""
    return _signs(key, as_shape(shape))


@partial(jax.jit, static_argnums=1)
def _signs(key: PRNGKeyArray, shape: tuple[int, ...]) -> Array:
    size = math.prod(shape)
    words = lax.optimization_barrier(random_bits(key, math.ceil(size / 64)))
    draws = jnp.where((words[:, None] >> lax.iota(jnp.uint64, 64)) & 1, 1.0, -1.0).astype(float)
    return lax.optimization_barrier(draws).ravel()[:size].reshape(shape)


def permutation(key: PRNGKeyArray, x: int | ArrayLike) -> Array:
    """The integers below `x` in random order, or else the rows of the array `x`."""
    return _rows(x, _order(key, _count(x)))


@partial(jax.jit, static_argnums=1)
def _order(key: PRNGKeyArray, count: int) -> Array:
    """One sort, of random bits with the index in their last places."""
    places = jnp.uint64(2 ** max(count - 1, 0).bit_length() - 1)
    packed = (random_bits(key, count) & ~places) | lax.iota(jnp.uint64, count)
    return (lax.sort(packed, is_stable=False) & places).astype(jnp.int64)


def choice(
    key: PRNGKeyArray,
    a: int | ArrayLike,
    shape: Shape = (),
    replace: bool = True,
    p: ArrayLike | None = None,
) -> Array:
    """Draws of the integers below `a`, or else of the rows of the array `a`.

    Args:
        p: Weights, which are not negative and need not add up to 1. Without replacement,
            each draw is proportional to the weights of the rest.
    """
    if not isinstance(replace, bool | np.bool_):
        raise ValueError("replace must be True or False. Give weights by name, as in p=weights")
    count, shape = _count(a), as_shape(shape)
    size = math.prod(shape)
    if not count or (not replace and size > count):
        raise ValueError(f"cannot choose {size} of {count}")
    if p is None:
        indices = _below(key, (size,), count) if replace else _order(key, count)[:size]
        return _rows(a, indices.reshape(shape))
    needed = 1 if replace else size

    def suffice(weights: Any) -> Any:
        return ((weights >= 0) & (weights < math.inf)).all() & ((weights > 0).sum() >= needed)

    p = list(p) if isinstance(p, tuple) else p  # no shape is mistaken for this argument
    weights = parameter("p", p, suffice, f"finite and not negative, with at least {needed} above 0")
    if weights.shape != (count,):
        raise ValueError(f"p must have shape ({count},), not {weights.shape}")
    draws = _rows(a, _weighted(key, weights, size, replace).reshape(shape))
    if isinstance(weights, np.ndarray) or draws.dtype == bool:
        return draws
    is_whole = jnp.issubdtype(draws.dtype, jnp.integer)
    return jnp.where(suffice(weights), draws, jnp.iinfo(draws.dtype).min if is_whole else jnp.nan)


@partial(jax.jit, static_argnums=(2, 3))
def _weighted(key: PRNGKeyArray, weights: Array, size: int, replace: bool) -> Array:
    if not replace:  # the first arrivals of exponential clocks
        return jnp.argsort(-jnp.log(open_uniforms(key, 1, len(weights))[0]) / weights)[:size]
    totals = jnp.cumsum(weights)
    points = open_uniforms(key, 1, size)[0] * totals[-1]
    if len(weights) <= _MOST_COMPARED:
        return sum(((total < points).astype(int) for total in totals[:-1]), jnp.zeros(size, int))
    return jnp.searchsorted(totals[:-1], points, method="scan_unrolled").astype(int)


def _count(x: int | ArrayLike) -> int:
    if isinstance(x, numbers.Integral) and int(x) >= 0:
        return int(x)
    if not jnp.asarray(x).ndim:
        raise ValueError(
            f"the draws are from an array, or from a Python integer of rows, not {x!r}"
        )
    return len(jnp.asarray(x))


def _rows(x: int | ArrayLike, indices: Array) -> Array:
    if isinstance(x, numbers.Integral):
        return indices
    return take_rows(jnp.asarray(x), indices)
