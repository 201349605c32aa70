"""Rules for reading and writing at computed indices."""

import math
from collections.abc import Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from mcsim.engine.interpreted.routine import Rule, after_lanes, lanes_of, with_lanes

Array = np.ndarray
Axes = Sequence[int]


class Windows(NamedTuple):
    """The dimension numbers of a gather or a scatter, in the order in which JAX has them.

    Attributes:
        within: The axes of the result, or of the updates, that run within a window.
        collapsed: The operand's axes in which a window has one entry, and no axis.
        indexed: The operand's axis for each entry of an index.
        batched, batched_indices: The axes of the operand and of the indices that go together.
    """

    within: Axes
    collapsed: Axes
    indexed: Axes
    batched: Axes
    batched_indices: Axes


def _positions(shape: Axes, indices: Array, windows: Windows, sizes: Axes) -> tuple[Array, Any]:
    """The flat position of each entry of each window, and whether its window was in range."""
    rank = indices.ndim - 2 + len(windows.within)
    strides = [math.prod(shape[axis + 1 :]) for axis in range(len(shape))]
    across = [axis for axis in range(rank) if axis not in windows.within]

    def along(axis: int, size: int) -> Array:
        return np.arange(size).reshape(1, *(size if each == axis else 1 for each in range(rank)))

    first = np.zeros((len(indices), *indices.shape[1:-1]), np.intp)
    inside = np.ones(first.shape, bool)
    for entry, axis in enumerate(windows.indexed):
        asked = indices[..., entry]
        start = np.minimum(np.maximum(asked, 0), np.intp(shape[axis] - sizes[axis]))
        first += start.astype(np.intp, copy=False) * strides[axis]
        inside &= start == asked
    positions = np.expand_dims(first, after_lanes(windows.within))
    for axis, of_indices in zip(windows.batched, windows.batched_indices, strict=True):
        positions = positions + along(across[of_indices], shape[axis]) * strides[axis]
    spanned = [a for a in range(len(shape)) if a not in (*windows.collapsed, *windows.batched)]
    for axis, within in zip(spanned, windows.within, strict=True):
        positions = positions + along(within, sizes[axis]) * strides[axis]
    return positions, np.expand_dims(inside, after_lanes(windows.within))


def _in_each_lane(positions: Array, x: Array) -> Array:
    """The positions within a lane as those in the whole array."""
    return positions + (np.arange(len(x)) * x[0].size).reshape(-1, *[1] * (positions.ndim - 1))


def gather(
    x: Array, indices: Array, dimension_numbers: Any, slice_sizes: Axes, mode: str, fill_value: Any
) -> Array:
    """A window out of range is moved into range, or in mode FILL_OR_DROP filled."""
    positions, inside = _positions(x.shape[1:], indices, Windows(*dimension_numbers), slice_sizes)
    if len(positions) == 1:
        result = x.reshape(len(x), x[0].size).take(positions[0], axis=1)
    else:
        result = x.take(_in_each_lane(positions, x))
    if mode != "FILL_OR_DROP" or inside.all():
        return result
    return np.where(inside, result, np.asarray(fill_value).astype(x.dtype))


def _scatter(
    combine: Any, x: Array, indices: Array, updates: Array, dimension_numbers: Any, mode: str
) -> Array:
    """A window out of range is dropped, or in mode CLIP moved into range."""
    windows, sizes = Windows(*dimension_numbers), [1] * (x.ndim - 1)
    spanned = [a for a in range(x.ndim - 1) if a not in (*windows.collapsed, *windows.batched)]
    for axis, within in zip(spanned, windows.within, strict=True):
        sizes[axis] = updates.shape[within + 1]
    positions, inside = _positions(x.shape[1:], indices, windows, sizes)
    result = np.array(with_lanes(x, lanes_of([x, indices, updates])), order="C")
    positions, updates = _in_each_lane(positions, result), with_lanes(updates, len(result))
    if mode != "CLIP" and not inside.all():
        inside = np.broadcast_to(inside, updates.shape)
        positions, updates = positions[inside], updates[inside]
    combine(result.ravel(), positions.ravel(), updates.ravel())
    return result


def _window(x: Array, starts: Sequence[Array], sizes: Axes, lanes: int) -> tuple[Any, ...]:
    """The index of a window that is moved into range. It has slices if all lanes agree."""
    limits = [whole - size for whole, size in zip(x.shape[1:], sizes, strict=True)]
    if all(len(start) == 1 or (start == start[0]).all() for start in starts):
        firsts = (min(max(int(at[0]), 0), limit) for at, limit in zip(starts, limits, strict=True))
        return slice(None), *(slice(at, at + size) for at, size in zip(firsts, sizes, strict=True))
    lane, *within = np.ix_(np.arange(lanes), *map(np.arange, sizes))
    clipped = (
        np.clip(at.astype(np.intp), 0, limit) for at, limit in zip(starts, limits, strict=True)
    )
    offsets = (at.reshape(-1, *lane.shape[1:]) for at in clipped)
    return lane, *(at + steps for at, steps in zip(offsets, within, strict=True))


def dynamic_slice(x: Array, *starts: Array, slice_sizes: Axes) -> Array:
    """One window of each lane."""
    lanes = lanes_of([x, *starts])
    return with_lanes(x, lanes)[_window(x, starts, slice_sizes, lanes)]


def dynamic_update_slice(x: Array, update: Array, *starts: Array) -> Array:
    """A copy with one window of each lane replaced."""
    result = np.array(with_lanes(x, lanes_of([x, update, *starts])), order="C")
    result[_window(x, starts, update.shape[1:], len(result))] = update
    return result


RULES: dict[str, Rule] = {
    "gather": gather,
    "scatter": partial(_scatter, np.put),
    "scatter-add": partial(_scatter, np.add.at),
    "scatter-mul": partial(_scatter, np.multiply.at),
    "scatter-max": partial(_scatter, np.maximum.at),
    "scatter-min": partial(_scatter, np.minimum.at),
    "dynamic_slice": dynamic_slice,
    "dynamic_update_slice": dynamic_update_slice,
}
