"""Take fixed effects out of variables, and count the degrees of freedom that they use.

The first kind of effects comes out exactly, by group means. The others are then regressed out: in
one small system if their labels are known while tracing, and otherwise by conjugate gradients.
"""

from functools import cached_property
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from mcsim.numerics.linalg import COLLINEAR, stored, take_rows
from mcsim.numerics.toolkit.factors import Factor

_LARGEST_SYSTEM = 200
_MOST_ENTRIES_A_ROW = 32  # of the table of the first effects by the others
_TOLERANCE = 1e-13
_MOST_STEPS = 20_000
_NOT_ROUNDING = 1e-6


class AbsorbedEffects:
    """Effects given by their labels, for rows with these weights. Variables are columns here."""

    def __init__(self, absorb: Any, weight: Float[Array, " n"]) -> None:
        factors = [Factor.of(x, len(weight), "absorb") for x in _labels(absorb)]
        self._factors = sorted(factors, key=lambda factor: -factor.size)
        self._first, *self._others = self._factors
        self._weight, self._used = weight, weight > 0
        self._ends = np.cumsum([0, *(each.size for each in self._others)]).tolist()
        entries = self._first.size * self._ends[-1]
        self._is_small = self._ends[-1] <= _LARGEST_SYSTEM and entries <= _MOST_ENTRIES_A_ROW * len(
            weight
        )

    def remove(self, x: Float[Array, "n k"]) -> tuple[Float[Array, "n k"], Bool[Array, ""]]:
        """The residuals of a regression on the effects, and whether its iterations converged."""
        if self._others and not self._is_small:
            return self._iterate(x, self._totals > 0)[1:]
        x = self._demeaned(x)
        if not self._others:
            return x, jnp.array(True)
        inverse, _ = self._inverse_and_rank
        effects = stored(inverse @ self._sums(x * self._weight[:, None]))
        means = stored(self._table @ effects * self._shares[:, None])
        return x - self._by_row(effects) + self._first.by_row(means), jnp.array(True)

    @cached_property
    def rank(self) -> Array:
        """The number of effects that can be told apart."""
        if not self._others:
            return self._levels[0]
        return self._levels[0] + (self._inverse_and_rank[1] if self._is_small else self._counted())

    def rank_beyond(self, clusters: Factor) -> Array:
        """The same, less those that lie within a cluster, whose number already allows for them."""
        nested, others = jnp.array(1), jnp.array(0)
        for factor, levels in zip(self._factors, self._levels, strict=True):
            is_nested = self._lies_within(factor, clusters)
            nested = jnp.maximum(nested, is_nested * levels)
            others += jnp.where(is_nested, 0, levels - 1)
        return 1 + jnp.minimum(self.rank - nested, others)

    def _lies_within(self, factor: Factor, clusters: Factor) -> Any:
        if isinstance(factor.codes, np.ndarray) and isinstance(clusters.codes, np.ndarray):
            pairs = np.unique(factor.codes * clusters.size + clusters.codes)
            if len(pairs) == factor.size:  # whichever rows are used
                return True
        first = factor.least(jnp.where(self._used, clusters.codes, clusters.size))
        return ((factor.by_row(stored(first)) == clusters.codes) | ~self._used).all()

    @cached_property
    def _levels(self) -> list[Array]:
        """How many levels of each kind have a row."""
        others = [(each > 0).sum() for each in self._split(self._totals)] if self._others else []
        return [(self._shares > 0).sum(), *others]

    @cached_property
    def _shares(self) -> Array:
        """One over the weight of each of the first effects."""
        return _reciprocal(self._first.sums(self._weight))

    @cached_property
    def _totals(self) -> Array:
        """The weight of each of the other effects."""
        return self._sums(self._weight)

    def _demeaned(self, x: Array) -> Array:
        means = stored(self._first.sums(x * self._weight[:, None]) * self._shares[:, None])
        return stored(x - self._first.by_row(means))

    def _sums(self, values: Array) -> Array:
        return jnp.concatenate([factor.sums(values) for factor in self._others])

    def _split(self, effects: Array) -> list[Array]:
        return jnp.split(effects, self._ends[1:-1])

    def _by_row(self, effects: Array) -> Any:
        return sum(map(Factor.by_row, self._others, self._split(effects)))

    def _crossed(self, factor: Factor) -> Array:
        """The weight that each of its levels shares with each of the other effects."""
        pairs = (
            Factor(factor.codes * other.size + other.codes, factor.size * other.size)
            for other in self._others
        )
        return jnp.hstack([pair.sums(self._weight).reshape(factor.size, -1) for pair in pairs])

    @cached_property
    def _table(self) -> Array:
        return self._crossed(self._first)

    @cached_property
    def _inverse_and_rank(self) -> tuple[Array, Array]:
        """Of the cross-products of the other effects' dummies, once the first are taken out."""
        own = jnp.diag(self._totals)
        if len(self._others) > 1:
            own = jnp.vstack([self._crossed(factor) for factor in self._others])
        scale = jnp.sqrt(_reciprocal(self._totals))
        gram = (own - (self._table.T * self._shares) @ self._table) * jnp.outer(scale, scale)
        values, vectors = jnp.linalg.eigh(jnp.nan_to_num(gram))
        vectors, kept = vectors * scale[:, None], values > COLLINEAR
        return vectors * _reciprocal(values * kept) @ vectors.T, kept.sum()

    def _iterate(self, x: Array, free: Array) -> tuple[Array, Array, Array]:
        """The coefficients of the `free` effects for x, its residuals, and convergence."""
        weight, scale = self._weight[:, None], (free * _reciprocal(self._totals))[:, None]
        # Rounding leaves group means, which no step could remove and none may chase.
        rounding, x = np.finfo(float).eps * x, self._demeaned(self._demeaned(x))
        enough = (weight * ((_TOLERANCE * x) ** 2 + rounding**2)).sum(axis=0)

        def descent(residual: Array) -> tuple[Array, Array]:
            gradient = self._sums(residual * weight)
            return gradient * scale, (gradient**2 * scale).sum(axis=0)

        def step(state: Any) -> Any:
            effects, residual, direction, size, steps = state
            change, goes_on = self._demeaned(self._by_row(direction)), size > enough
            length = jnp.where(goes_on, size / (weight * change**2).sum(axis=0), 0.0)
            residual -= length * change
            steepest, smaller = descent(residual)
            following = steepest + jnp.where(goes_on, smaller / size, 0.0) * direction
            return effects + length * direction, residual, following, smaller, steps + 1

        steepest, size = descent(x)
        effects, residual, _, size, _ = jax.lax.while_loop(
            lambda state: (state[3] > enough).any() & (state[4] < _MOST_STEPS),
            step,
            (jnp.zeros_like(steepest), x, steepest, size, jnp.array(0)),
        )
        return effects, residual, ~(size > enough).any()

    def _counted(self) -> Array:
        """The rank of the other effects, without their matrix."""
        free = jnp.concatenate([self._linked(factor) for factor in self._others])
        if len(self._others) == 1:
            return free.sum()
        # Three kinds can be collinear in further ways, as age, cohort and year are. Arbitrary
        # effects then differ from those that are fitted to their sum, and one of them can go.
        places = jnp.arange(len(free))

        def drop_one(state: tuple[Array, Array]) -> tuple[Array, Array]:
            free, _ = state
            effects = (free * jnp.sin((places + 1.0) ** 2))[:, None]
            fitted, _, _ = self._iterate(self._by_row(effects), free)
            gaps = jnp.abs(effects - fitted)[:, 0]
            found = gaps.max() > _NOT_ROUNDING
            return free & ~(found & (places == gaps.argmax())), found

        return jax.lax.while_loop(lambda state: state[1], drop_one, (free, jnp.array(True)))[
            0
        ].sum()

    def _linked(self, factor: Factor) -> Bool[Array, " levels"]:
        """Its levels, less the lowest of each group that the first effects connect."""
        levels = jnp.arange(factor.size)

        def passed(lowest: Array, source: Factor, target: Factor) -> Array:
            return target.least(jnp.where(self._used, source.by_row(lowest), factor.size))

        def spread(state: tuple[Array, Array]) -> tuple[Array, Array]:
            lowest, _ = state
            lower = passed(passed(lowest, factor, self._first), self._first, factor)
            lower = jnp.minimum(lower, lowest)
            return take_rows(lower, lower), (lower != lowest).any()

        return (
            jax.lax.while_loop(lambda state: state[1], spread, (levels, jnp.array(True)))[0]
            != levels
        )


def _labels(absorb: Any) -> list[Any]:
    """The labels of each kind of effects, from a list of them, their columns, or just one."""
    if isinstance(absorb, list | tuple) and absorb and np.ndim(absorb[0]):
        return list(absorb)
    labels = absorb if isinstance(absorb, jax.Array) else np.asarray(absorb)
    return list(labels.T) if labels.ndim == 2 else [labels]


def _reciprocal(x: Array) -> Array:
    return jnp.where(x > 0, 1 / jnp.where(x > 0, x, 1.0), 0.0)
