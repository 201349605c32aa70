"""Sums, running totals, the places of extremes, and arrays that are joined."""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

_FEWEST_ELEMENTS = 512
_FEWEST_JOINED = 2048
# XLA compiles a loop over narrower rows as one kernel, and wider rows outweigh the cost of a turn.
# In between, blocks of rows are run side by side.
_AWKWARD_WIDTHS = range(9, 100)
_BLOCK = 16


def reduce_sum(x: Array, *, axes: tuple[int, ...]) -> Array | None:
    """In double precision, as the engine has XLA add terms up one after another."""
    if not jnp.issubdtype(x.dtype, jnp.inexact) or jnp.finfo(x.dtype).bits == 64:
        return None
    return x.astype(complex if jnp.iscomplexobj(x) else float).sum(axes).astype(x.dtype)


def _running(combine: Callable[[Array, Array], Array]) -> Callable[..., Array | None]:
    def rule(x: Array, *, axis: int, reverse: bool) -> Array | None:
        """A loop, so it may differ from XLA's tree of partial results by rounding."""
        if x.dtype not in (jnp.float64, jnp.int64, jnp.int32) or x.size < _FEWEST_ELEMENTS:
            return None
        rows = jnp.moveaxis(jnp.flip(x, axis) if reverse else x, axis, 0)
        totals = jnp.moveaxis(_accumulate(combine, rows), 0, axis)
        return jnp.flip(totals, axis) if reverse else totals

    return rule


def _accumulate(combine: Callable[[Array, Array], Array], rows: Array) -> Array:
    neutral, count, width = _neutral(combine, rows.dtype), len(rows), rows[0].size
    if count < 8 * _BLOCK or width not in _AWKWARD_WIDTHS:
        start = jnp.full_like(rows[0], neutral)
        return lax.scan(lambda total, row: (combine(total, row),) * 2, start, rows)[1]
    blocks = jnp.pad(
        rows.reshape(count, width), ((0, -count % _BLOCK), (0, 0)), constant_values=neutral
    )
    within = _accumulate(combine, blocks.reshape(-1, _BLOCK, width).swapaxes(0, 1))
    before = jnp.pad(
        _accumulate(combine, within[-1, :-1]), ((1, 0), (0, 0)), constant_values=neutral
    )
    totals = combine(within, jnp.broadcast_to(before, within.shape)).swapaxes(0, 1)
    return totals.reshape(-1, *rows.shape[1:])[:count]


def _neutral(combine: Any, dtype: Any) -> Any:
    low, high = (
        (-jnp.inf, jnp.inf)
        if dtype == jnp.float64
        else (jnp.iinfo(dtype).min, jnp.iinfo(dtype).max)
    )
    return {lax.add: 0, lax.mul: 1, lax.max: low, lax.min: high}[combine]


def _place_of(extreme: Callable[..., Array]) -> Callable[..., Array | None]:
    def rule(x: Array, *, axes: tuple[int, ...], index_dtype: Any) -> Array | None:
        """The first index that has the extreme, or a NaN. XLA's pairs do not vectorise."""
        if x.dtype != jnp.float64 or x.size < _FEWEST_ELEMENTS or len(axes) != 1:
            return None
        x = lax.optimization_barrier(x)  # computed twice, it might be rounded differently
        size, indices = x.shape[axes[0]], lax.broadcasted_iota(jnp.int32, x.shape, axes[0])
        best = extreme(x, axis=axes[0], keepdims=True)
        ranks = jnp.where(jnp.isnan(x), indices - size, jnp.where(x == best, indices, size))
        first = ranks.min(axis=axes[0])
        return jnp.where(first < 0, first + size, first).astype(index_dtype)

    return rule


def concatenate(*parts: Array, dimension: int) -> Array | None:
    """Stored. Fused into its uses, it is computed again in each, and does not vectorise."""
    if sum(part.size for part in parts) < _FEWEST_JOINED:
        return None
    return lax.optimization_barrier(lax.concatenate(parts, dimension))


RULES: dict[str, Callable[..., Any]] = {
    "reduce_sum": reduce_sum,
    "cumsum": _running(lax.add),
    "cumprod": _running(lax.mul),
    "cummax": _running(lax.max),
    "cummin": _running(lax.min),
    "concatenate": concatenate,
    "argmax": _place_of(jnp.max),
    "argmin": _place_of(jnp.min),
}
