"""Running totals, and the places of extremes."""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

_FEWEST_ELEMENTS = 2048


def _running(combine: Callable[[Array, Array], Array]) -> Callable[..., Array | None]:
    def rule(x: Array, *, axis: int, reverse: bool) -> Array | None:
        """A plain loop, so it may differ from XLA's tree of partial results by rounding."""
        if x.dtype not in (jnp.float64, jnp.int64, jnp.int32) or x.size < _FEWEST_ELEMENTS:
            return None
        rows = jnp.moveaxis(x, axis, 0)
        start = jnp.full_like(rows[0], _neutral(combine, x.dtype))
        totals = lax.scan(
            lambda total, row: (combine(total, row),) * 2, start, rows, reverse=reverse
        )[1]
        return jnp.moveaxis(totals, 0, axis)

    return rule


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


RULES: dict[str, Callable[..., Any]] = {
    "cumsum": _running(lax.add),
    "cumprod": _running(lax.mul),
    "cummax": _running(lax.max),
    "cummin": _running(lax.min),
    "argmax": _place_of(jnp.max),
    "argmin": _place_of(jnp.min),
}
