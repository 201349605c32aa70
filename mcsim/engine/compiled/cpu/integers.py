"""Random bits, the derivation of keys, and remainders."""

import functools
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from mcsim.numerics.random.basic import threefry

_FEWEST_ELEMENTS = 256


def threefry2x32(*words: Array) -> list[Array]:
    """JAX loops over the rounds on a CPU, and stores every word after each."""
    # As one stored array, or XLA would hash again for each half and for each use of it.
    both = lax.optimization_barrier(threefry(*words))
    return [(both >> 32).astype(jnp.uint32), both.astype(jnp.uint32)]


def random_bits(
    keys: Array, *, bit_width: int, shape: tuple[int, ...], num_streams: int = 1
) -> Array | None:
    """The same bits, drawn in one row: a short last axis would not vectorise."""
    counts_by_row = (
        keys.dtype.name == "key<fry>" and jax.config.values["jax_threefry_partitionable"]
    )
    if not counts_by_row or num_streams != 1 or len(shape) < 2:
        return None
    draw = functools.partial(jax.random.bits, shape=(math.prod(shape),), dtype=f"uint{bit_width}")
    return jax.vmap(draw)(keys.ravel()).reshape(*keys.shape, *shape)


def rem(x: Array, y: Array) -> Array | None:
    """Exact, from two quotients in floating point, which vectorise where a division does not."""
    if x.dtype != jnp.uint64 or x.size < _FEWEST_ELEMENTS:
        return None
    # A little too small, so that no quotient is too large.
    reciprocal = (1 - 2.0**-50) / jnp.maximum(y, 1).astype(float)
    for _ in range(2):
        x -= (x.astype(float) * reciprocal).astype(jnp.uint64) * y
    return jnp.where(x >= y, x - y, x)


RULES: dict[str, Callable[..., Any]] = {"threefry2x32": threefry2x32, "random_bits": random_bits}
BEFORE_JAX_0_12: dict[str, Callable[..., Any]] = {"rem": rem}
