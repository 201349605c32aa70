"""Rules for sums, products of matrices and sorting."""

import math
from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np

from mcsim.engine.interpreted.elementwise import in_total_order
from mcsim.engine.interpreted.routine import Rule, after_lanes, in_step

Array = np.ndarray
Axes = Sequence[int]


def _reduce(operation: np.ufunc, x: Array, axes: Axes) -> Array:
    return operation.reduce(x, after_lanes(axes), x.dtype)


def reduce_sum(x: Array, axes: Axes) -> Array:
    """Narrow floats are summed as wide ones, as in our compiled programs."""
    wide = np.float64 if x.dtype.kind == "f" else x.dtype
    return np.add.reduce(x, after_lanes(axes), wide).astype(x.dtype, copy=False)


def _accumulate(operation: np.ufunc, x: Array, axis: int, reverse: bool) -> Array:
    if reverse:
        return np.flip(operation.accumulate(np.flip(x, axis + 1), axis + 1, x.dtype), axis + 1)
    return operation.accumulate(x, axis + 1, x.dtype)


def dot_general(a: Array, b: Array, dimension_numbers: Any, preferred_element_type: Any) -> Array:
    """A stack of products of matrices."""
    (summed_a, summed_b), (batch_a, batch_b) = (map(after_lanes, x) for x in dimension_numbers)
    free_a = [axis for axis in range(1, a.ndim) if axis not in summed_a + batch_a]
    free_b = [axis for axis in range(1, b.ndim) if axis not in summed_b + batch_b]
    batch, rows, summed = ([a.shape[at] for at in axes] for axes in (batch_a, free_a, summed_a))
    columns, terms = [b.shape[at] for at in free_b], math.prod(summed)
    a = a.transpose(0, *batch_a, *free_a, *summed_a).reshape(len(a), *batch, math.prod(rows), terms)
    b = b.transpose(0, *batch_b, *summed_b, *free_b)
    b = b.reshape(len(b), *batch, terms, math.prod(columns))
    product = (np.multiply if terms == 1 else np.matmul)(a, b, dtype=preferred_element_type)
    return product.reshape(len(product), *batch, *rows, *columns)


def sort(*operands: Array, dimension: int, num_keys: int) -> list[Array]:
    """A stable sort by the first operands, with NaN last."""
    if len(operands) == 1:
        return [np.sort(operands[0], dimension + 1)]
    arrays = in_step(operands)
    order = np.lexsort(arrays[:num_keys][::-1], dimension + 1)
    return [np.take_along_axis(x, order, dimension + 1) for x in arrays]


def top_k(x: Array, k: int, axis: int) -> list[Array]:
    """The largest entries and their indices. Of equal ones, the first comes first."""
    order = np.argsort(~in_total_order(x), axis + 1, kind="stable").take(range(k), axis + 1)
    return [np.take_along_axis(x, order, axis + 1), order.astype(np.int32)]


EXACT: dict[str, Rule] = {
    "reduce_max": partial(_reduce, np.maximum),
    "reduce_min": partial(_reduce, np.minimum),
    "reduce_and": partial(_reduce, np.bitwise_and),
    "reduce_or": partial(_reduce, np.bitwise_or),
    "cummax": partial(_accumulate, np.maximum),
    "cummin": partial(_accumulate, np.minimum),
    "argmax": lambda x, axes, index_dtype: x.argmax(axes[0] + 1).astype(index_dtype),
    "argmin": lambda x, axes, index_dtype: x.argmin(axes[0] + 1).astype(index_dtype),
    "sort": sort,
    "top_k": top_k,
}
ROUNDED: dict[str, Rule] = {
    "reduce_sum": reduce_sum,
    "reduce_prod": partial(_reduce, np.multiply),
    "cumsum": partial(_accumulate, np.add),
    "cumprod": partial(_accumulate, np.multiply),
    "dot_general": dot_general,
}
RULES = EXACT | ROUNDED
