"""The nuisance functions from grown forests.

A forest's prediction is a mean over the training rows that share leaves with a row. So once the
leaves are known, any variable can be smoothed by them, inside a compiled program.
"""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from mcsim.estimators.bounds._groups import Folded, Groups

# For each fold's forest, the leaves of that fold's rows and then those of the other fold's.
Leaves = Int[Array, "2 trees 2 rows"]

_PRIOR = 1e-3  # the weight of the mean of both groups, for leaves without a member of the group


def smooth(leaves: Leaves, count: int, values: Folded, weight: Folded) -> Folded:
    """Each row's prediction by the other fold's forest, whose leaves number below `count`."""

    def by_forest(leaves: Array, values: Array, weight: Array) -> Array:
        rows = (values * weight).reshape(-1, len(weight)).T

        def add(total: Array, tree: Array) -> tuple[Array, None]:
            sizes = jnp.maximum(jax.ops.segment_sum(weight, tree[0], count), 1)
            means = jax.ops.segment_sum(rows, tree[0], count) / sizes[:, None]
            return total + means[tree[1]], None

        total = jax.lax.scan(add, jnp.zeros_like(rows), leaves)[0]
        return total.T.reshape(values.shape) / len(leaves)

    return jax.vmap(by_forest)(leaves, values, weight)[::-1]


class ForestGroups(Groups):
    """A group's mean is the forest's mean of its members' values, over its share of members."""

    def __init__(
        self, leaves: Leaves, count: int, high: Folded, basis: Folded, weight: Folded
    ) -> None:
        self._leaves, self._count = leaves, count
        self._share = smooth(leaves, count, high, weight)
        super().__init__(high, basis, weight)

    def _propensity(self) -> Folded:
        return self._share

    def pooled_mean(self, values: Folded) -> Folded:
        """The series goes first, since the steps of the leaves would half fit a steep slope."""
        series = super().pooled_mean(values)
        return series + smooth(self._leaves, self._count, values - series, self._weight)

    def means(self, values: Folded) -> list[Float[Array, "2 cutoffs variables rows"]]:
        member = jnp.concatenate([jnp.ones_like(self._high[:, :1]), self._high], axis=1)
        sums = smooth(self._leaves, self._count, member[:, :, None] * values[:, None], self._weight)
        overall, high, share = sums[:, :1], sums[:, 1:], self._share[:, :, None]
        return [
            (total + _PRIOR * overall) / (members + _PRIOR)
            for total, members in ((high, share), (overall - high, 1 - share))
        ]
