"""Quantiles of masked data, and sums in the order of a variable."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, ArrayLike, Float, Int

from mcsim.numerics.linalg import stored, take_rows

_BLOCK = 16
_FEWEST_SEARCHED, _MOST_SEARCHES = 512, 4


class Ranking(NamedTuple):
    """The rows sorted by a variable, and each row's place. Tied rows all get the last place."""

    order: Int[Array, " rows"]
    place: Int[Array, " rows"]

    @classmethod
    def of(cls, x: Float[Array, " rows"]) -> "Ranking":
        order = jnp.argsort(x)
        ordered, positions = x[order], jnp.arange(len(x))
        ends = jnp.where(jnp.append(ordered[1:] != ordered[:-1], True), positions, len(x))
        last = lax.cummin(ends, reverse=True)
        return cls(order, jnp.zeros_like(order).at[order].set(last, unique_indices=True))

    def reversed(self) -> "Ranking":
        """The ranking by minus the variable."""
        last, positions = self.place[self.order], jnp.arange(len(self.order))
        first = lax.cummax(jnp.where(jnp.append(True, last[1:] != last[:-1]), positions, 0))
        return Ranking(self.order[::-1], len(self.order) - 1 - first[self.place])

    def sums_up_to(self, values: Float[Array, "p rows"]) -> Float[Array, "p rows"]:
        """For each row, the sum of the values of the rows that do not come after it."""
        rows = stored(values.T)
        # Blocks of the ordered rows are summed side by side, which vectorises.
        blocks = jnp.pad(self.order, (0, -len(rows) % _BLOCK)).reshape(-1, _BLOCK)
        totals, within = lax.scan(
            lambda total, indices: (total + take_rows(rows, indices),) * 2,
            jnp.zeros((len(blocks), len(values))),
            blocks.T,
        )
        before = lax.associative_scan(jnp.add, jnp.pad(totals[:-1], ((1, 0), (0, 0))))
        block, inside = jnp.divmod(self.place, _BLOCK)
        within = take_rows(within.reshape(-1, len(values)), inside * len(blocks) + block)
        return (within + take_rows(stored(before), block)).T


def quantiles(x: Array, mask: Array, levels: ArrayLike) -> Array:
    """Interpolated quantiles over the last axis of the entries that a 1-D mask keeps."""
    kept = jnp.where(mask, x, jnp.inf)
    position = jnp.asarray(levels) * jnp.maximum(mask.sum() - 1, 0)
    rank = jnp.floor(position).astype(int)
    by_search = x.shape[-1] >= _FEWEST_SEARCHED and rank.size <= _MOST_SEARCHES
    below, above = (_by_search if by_search else _by_sorting)(kept, rank.ravel())
    below, above = (each.reshape(*x.shape[:-1], *rank.shape) for each in (below, above))
    return stored(below + (position - rank) * (jnp.where(position > rank, above, below) - below))


def _by_sorting(x: Array, ranks: Array) -> tuple[Array, Array]:
    """The entries of these ranks, and of the next ones."""
    ordered = jnp.sort(x)
    return ordered[..., ranks], ordered[..., jnp.minimum(ranks + 1, x.shape[-1] - 1)]


def _by_search(x: Array, ranks: Array) -> tuple[Array, Array]:
    """What `_by_sorting` gives, by halving an interval until it splits the entries at the rank.

    Counting vectorises, and sorting does not. On the numbers' bits, 64 halvings always suffice.
    """
    keys = stored(_in_order(jnp.where(jnp.isnan(x), jnp.nan, x).view(int)))
    keys, (least, most) = keys[..., None, :], (jnp.iinfo(int).min, jnp.iinfo(int).max)

    def halve(bracket: tuple[Array, Array]) -> tuple[Array, Array]:
        low, high = bracket
        middle = (low & high) + ((low ^ high) >> 1)  # their sum could overflow
        spare = (keys <= middle[..., None]).sum(axis=-1) - (ranks + 1)
        return jnp.where(spare > 0, low, middle + (spare < 0)), jnp.where(spare < 0, high, middle)

    shape = *x.shape[:-1], len(ranks)
    start = jnp.broadcast_to(keys.min(axis=-1), shape), jnp.broadcast_to(keys.max(axis=-1), shape)
    split = lax.while_loop(lambda bracket: (bracket[0] < bracket[1]).any(), halve, start)[1]
    inside = keys <= split[..., None]
    below = jnp.where(inside, keys, least).max(axis=-1)
    tied = inside.sum(axis=-1) > ranks + 1
    above = jnp.where(tied, below, jnp.where(inside, most, keys).min(axis=-1))
    return _in_order(below).view(float), _in_order(above).view(float)


def _in_order(bits: Array) -> Array:
    """From a float's bits to an integer that is ordered as it is, and back."""
    return bits ^ ((bits >> 63) & jnp.iinfo(int).max)
