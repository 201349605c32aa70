"""Quantiles of masked data, and sums in the order of a variable."""

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, ArrayLike, Float

from mcsim.numerics.linalg import stored


def sums_up_to(x: Float[Array, " rows"], values: Float[Array, "p rows"]) -> Float[Array, "p rows"]:
    """For each row, the sum of the values of the rows whose x is at most its own."""
    order = jnp.argsort(x)
    ordered, positions = x[order], jnp.arange(len(x))
    # Tied rows share the place of the last of them, so each of their sums has them all.
    ends = jnp.where(jnp.append(ordered[1:] != ordered[:-1], True), positions, len(x))
    place = jnp.zeros_like(order).at[order].set(lax.cummin(ends, reverse=True), unique_indices=True)
    totals = jnp.cumsum(stored(values.T)[order], axis=0)
    return stored(stored(totals[place]).T)


def quantiles(x: Array, mask: Array, levels: ArrayLike) -> Array:
    """Interpolated quantiles over the last axis of the entries that a 1-D mask keeps."""
    ordered = jnp.sort(jnp.where(mask, x, jnp.inf))
    position = jnp.asarray(levels) * jnp.maximum(mask.sum() - 1, 0)
    below, above = (
        ordered[..., jnp.floor(position).astype(int)],
        ordered[..., jnp.ceil(position).astype(int)],
    )
    return stored(below + (position - jnp.floor(position)) * (above - below))
