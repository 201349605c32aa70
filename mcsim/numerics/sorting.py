"""Quantiles of masked data, and sums in the order of a variable."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, ArrayLike, Float, Int

from mcsim.numerics.linalg import stored

_BLOCK = 16


class Ranking(NamedTuple):
    """The rows in the order of a variable, and each one's place. Ties share the last of theirs."""

    order: Int[Array, " rows"]
    place: Int[Array, " rows"]

    @classmethod
    def of(cls, x: Float[Array, " rows"]) -> "Ranking":
        order = jnp.argsort(x)
        ordered, positions = x[order], jnp.arange(len(x))
        ends = jnp.where(jnp.append(ordered[1:] != ordered[:-1], True), positions, len(x))
        last = lax.cummin(ends, reverse=True)
        return cls(order, jnp.zeros_like(order).at[order].set(last, unique_indices=True))

    def sums_up_to(self, values: Float[Array, "p rows"]) -> Float[Array, "p rows"]:
        """For each row, the sum of the values of the rows that do not come after it."""
        rows = stored(values.T)
        # Blocks of the ordered rows are summed side by side, which vectorises.
        blocks = jnp.pad(self.order, (0, -len(rows) % _BLOCK)).reshape(-1, _BLOCK)
        totals, within = lax.scan(
            lambda total, indices: (total + _take(rows, indices),) * 2,
            jnp.zeros((len(blocks), len(values))),
            blocks.T,
        )
        before = lax.associative_scan(jnp.add, jnp.pad(totals[:-1], ((1, 0), (0, 0))))
        block, inside = jnp.divmod(self.place, _BLOCK)
        within = _take(within.reshape(-1, len(values)), inside * len(blocks) + block)
        return (within + _take(stored(before), block)).T


def _take(rows: Array, indices: Array) -> Array:
    return rows.at[indices].get(mode="promise_in_bounds", wrap_negative_indices=False)


def quantiles(x: Array, mask: Array, levels: ArrayLike) -> Array:
    """Interpolated quantiles over the last axis of the entries that a 1-D mask keeps."""
    ordered = jnp.sort(jnp.where(mask, x, jnp.inf))
    position = jnp.asarray(levels) * jnp.maximum(mask.sum() - 1, 0)
    below, above = (
        ordered[..., jnp.floor(position).astype(int)],
        ordered[..., jnp.ceil(position).astype(int)],
    )
    return stored(below + (position - jnp.floor(position)) * (above - below))
