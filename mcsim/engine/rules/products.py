"""Cross-products of two or three variables, where a library spends longer packing than adding."""

import math
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

_MOST_SUMS = 12
_FEWEST_TERMS, _FEWEST_IN_ALL = 200, 1000


def dot_general(
    left: Array,
    right: Array,
    *,
    dimension_numbers: Any,
    precision: Any,
    preferred_element_type: Any,
) -> Array | None:
    """All the sums in one pass. Their order is not XLA's, so they may differ by rounding."""
    types = left.dtype, right.dtype, preferred_element_type or left.dtype
    names_an_algorithm = not isinstance(precision, tuple | None)
    if names_an_algorithm or any(each != jnp.float64 for each in types):
        return None
    summed, batched = dimension_numbers
    batches = [left.shape[axis] for axis in batched[0]]
    (left, high), (right, wide) = map(_as_rows, (left, right), summed, batched)
    (count, p, length), q = left.shape, right.shape[1]
    if min(p, q) < 2 or p * q > _MOST_SUMS:
        return None
    if length < _FEWEST_TERMS or count * length < _FEWEST_IN_ALL:
        return None
    left, right = lax.optimization_barrier((left, right))
    terms = [left[:, i] * right[:, j] for i in range(p) for j in range(q)]
    sums = lax.reduce(terms, [0.0] * len(terms), lambda a, b: list(map(lax.add, a, b)), (1,))
    return jnp.stack(sums, axis=1).reshape(*batches, *high, *wide)


def _as_rows(x: Array, summed: Any, batched: Any) -> tuple[Array, list[int]]:
    """With the axes (batch, variable, term); and the shape that the variables had."""
    kept = [axis for axis in range(x.ndim) if axis not in (*summed, *batched)]
    shapes = [[x.shape[axis] for axis in axes] for axes in (batched, kept, summed)]
    return x.transpose(*batched, *kept, *summed).reshape(*map(math.prod, shapes)), shapes[1]


RULES: dict[str, Callable[..., Any]] = {"dot_general": dot_general}
