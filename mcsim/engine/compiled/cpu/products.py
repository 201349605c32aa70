"""Tiny products and those of a few variables, where a library takes longer to start than to add."""

import math
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

_MOST_SUMS, _MOST_SUMS_IF_TRANSPOSED = 50, 12
_FEWEST_TERMS, _FEWEST_IN_ALL = 200, 1000
_MOST_IF_TINY = 2000  # multiplications, over the whole batch


def dot_general(
    left: Array,
    right: Array,
    *,
    dimension_numbers: Any,
    precision: Any,
    preferred_element_type: Any,
) -> Array | None:
    """As sums of products. Their order is not XLA's, so they may differ by rounding."""
    types = left.dtype, right.dtype, preferred_element_type or left.dtype
    names_an_algorithm = not isinstance(precision, tuple | None)
    if names_an_algorithm or any(each != jnp.float64 for each in types):
        return None
    summed, batched = dimension_numbers
    batches = [left.shape[axis] for axis in batched[0]]
    in_rows = left.ndim - 1 in summed[0] and right.ndim - 1 in summed[1]
    (left, high), (right, wide) = map(_as_rows, (left, right), summed, batched)
    (count, p, length), q = left.shape, right.shape[1]
    shape = *batches, *high, *wide
    if count * p * q * length <= _MOST_IF_TINY:  # free to fuse, which saves a search many kernels
        return _sums_of_products(left, right).reshape(shape)
    if min(p, q) < 2 or p * q > (_MOST_SUMS if in_rows else _MOST_SUMS_IF_TRANSPOSED):
        return None
    if length < _FEWEST_TERMS or count * length < _FEWEST_IN_ALL:
        return None
    sums = _sums_of_products(*lax.optimization_barrier((left, right)))
    return lax.optimization_barrier(sums).reshape(shape)


def _sums_of_products(left: Array, right: Array) -> Array:
    """In primitives, as a program has hundreds of these and `jnp` is slow to trace."""
    shape = *left.shape[:2], *right.shape[1:]
    terms = lax.mul(*map(lax.broadcast_in_dim, (left, right), [shape] * 2, [(0, 1, 3), (0, 2, 3)]))
    return lax.reduce_sum(terms, (3,))


def _as_rows(x: Array, summed: Any, batched: Any) -> tuple[Array, list[int]]:
    """With the axes (batch, variable, term); and the shape that the variables had."""
    kept = [axis for axis in range(x.ndim) if axis not in (*summed, *batched)]
    shapes = [[x.shape[axis] for axis in axes] for axes in (batched, kept, summed)]
    return lax.reshape(x, tuple(map(math.prod, shapes)), (*batched, *kept, *summed)), shapes[1]


RULES: dict[str, Callable[..., Any]] = {"dot_general": dot_general}
