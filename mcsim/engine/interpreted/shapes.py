"""Rules for the primitives that only rearrange entries."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from mcsim.engine.interpreted.routine import Rule, after_lanes, in_step, lanes_of

Array = np.ndarray
Axes = Sequence[int]


def broadcast_in_dim(x: Array, shape: Axes, broadcast_dimensions: Axes) -> Array:
    """A view that repeats the entries."""
    thin = [1] * len(shape)
    for size, axis in zip(x.shape[1:], broadcast_dimensions, strict=True):
        thin[axis] = size
    x = x.reshape(len(x), *thin)
    return x if x.shape[1:] == shape else np.broadcast_to(x, (len(x), *shape))


def reshape(x: Array, new_sizes: Axes, dimensions: Axes | None = None) -> Array:
    """With `dimensions`, it transposes first."""
    return (x if dimensions is None else transpose(x, dimensions)).reshape(len(x), *new_sizes)


def transpose(x: Array, permutation: Axes) -> Array:
    """The lanes stay first."""
    return x.transpose(0, *after_lanes(permutation))


def sliced(x: Array, start_indices: Axes, limit_indices: Axes, strides: Axes | None) -> Array:
    """A view of a window."""
    steps = strides or [1] * len(start_indices)
    return x[(slice(None), *map(slice, start_indices, limit_indices, steps))]


def pad(x: Array, value: Array, padding_config: Sequence[Axes]) -> Array:
    """Each axis has its padding before, after and between the entries. A negative one cuts."""
    shape, filled, kept = [lanes_of([x, value])], [slice(None)], [slice(None)]
    for size, (low, high, between) in zip(x.shape[1:], padding_config, strict=True):
        start, stop = max(low, 0), max(low, 0) + size + max(size - 1, 0) * between
        shape.append(stop + max(high, 0))
        filled.append(slice(start, stop, between + 1))
        kept.append(slice(start - low, stop + high))
    result = np.empty(shape, x.dtype)
    result[...] = value.reshape(-1, *[1] * (x.ndim - 1))
    result[tuple(filled)] = x
    return result[tuple(kept)]


def iota(dtype: Any, shape: Axes, dimension: int) -> Array:
    """The index along one axis."""
    return broadcast_in_dim(np.arange(shape[dimension]).astype(dtype)[None], shape, [dimension])


def bitcast_convert_type(x: Array, new_dtype: Any) -> Array:
    """A narrower type adds a last axis, and a wider one uses it up."""
    width = np.dtype(new_dtype).itemsize
    if width == x.itemsize:
        return x.view(new_dtype)
    if width < x.itemsize:
        return x[..., None].view(new_dtype)
    return np.ascontiguousarray(x).view(new_dtype)[..., 0]


RULES: dict[str, Rule] = {
    "broadcast_in_dim": broadcast_in_dim,
    "reshape": reshape,
    "transpose": transpose,
    "slice": sliced,
    "pad": pad,
    "iota": iota,
    "bitcast_convert_type": bitcast_convert_type,
    "squeeze": lambda x, dimensions: x.squeeze(after_lanes(dimensions)),
    "rev": lambda x, dimensions: np.flip(x, after_lanes(dimensions)),
    "tile": lambda x, reps: np.tile(x, (1, *reps)),
    "concatenate": lambda *parts, dimension: np.concatenate(in_step(parts), dimension + 1),
    "stack": lambda *parts, axis: np.stack(in_step(parts), axis + 1),
    "unstack": lambda x, axis: list(np.moveaxis(x, axis + 1, 0)),
    "split": lambda x, sizes, axis: np.split(x, np.cumsum(sizes)[:-1], axis + 1),
}
