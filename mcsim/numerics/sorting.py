"""Sorting and quantiles of masked data."""

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, ArrayLike


def _order_preserving(bits: Array) -> Array:
    """Maps the bits of floats to integers in the same order. It is its own inverse."""
    return jnp.where(bits < 0, bits ^ (2**63 - 1), bits)


def _as_ordered_integers(x: Array) -> Array:
    """Integers that sort as these floats do."""
    return _order_preserving(lax.bitcast_convert_type(jnp.where(x == 0, 0.0, x), jnp.int64))


def sort(x: Array) -> Array:
    """Sort the last axis. XLA sorts integers five times as fast as floats on a CPU."""
    ordered = lax.sort(_as_ordered_integers(x), is_stable=False)
    return lax.bitcast_convert_type(_order_preserving(ordered), jnp.float64)


def quantiles(x: Array, mask: Array, levels: ArrayLike) -> Array:
    """Interpolated quantiles over the last axis of the entries that a 1-D mask keeps."""
    ordered = sort(jnp.where(mask, x, jnp.inf))
    position = jnp.asarray(levels) * jnp.maximum(mask.sum() - 1, 0)
    below, above = (
        ordered[..., jnp.floor(position).astype(int)],
        ordered[..., jnp.ceil(position).astype(int)],
    )
    return lax.optimization_barrier(below + (position - jnp.floor(position)) * (above - below))
