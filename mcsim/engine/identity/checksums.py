"""Numbers that tell a replication's sample from any other, but let it be rounded otherwise.

The leading bits of a float are close to its logarithm. A checksum is their mean under fixed random
weights, so it moves with the relative change of each entry, in whatever units that is. A second
one is a hash of the last digits, and tells a sample that is the same from one that is only close.
Changing anything here makes the samples of every stored folder look changed.

`xp` is `jax.numpy` in a trace, and NumPy elsewhere. Arrays have a first axis of lanes.
"""

import dataclasses
import functools
import hashlib
import sys
from collections.abc import Callable, Iterator, Sequence
from types import FunctionType
from typing import Any, NamedTuple

import numpy as np

from mcsim.engine.sources import is_library

_TOLERANCE = 1e-10
_USUAL_ROUNDING, _SLIGHT_CHANGE = 5e-12, 1e-4
_MOST_WEIGHTS = 4096  # a longer array is taken in rows of this length
_ODD = np.uint64(0x9E3779B97F4A7C15)


def agree(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """For the checksums of many replications, which are of the same sample. NaN never is."""
    gaps = np.abs(first - second)

    def are_common(below: float) -> bool:
        return bool(((gaps > _USUAL_ROUNDING) & (gaps < below)).sum() > 2 + 0.1 * gaps.size)

    # Rounding leaves few gaps of these sizes. An edit that leaves many also leaves smaller ones.
    if are_common(100 * _TOLERANCE):
        return np.zeros(gaps.shape, bool)
    return gaps <= (0 if are_common(_SLIGHT_CHANGE) else _TOLERANCE)


class SampleForm(NamedTuple):
    """What the checksums of a JAX design need to know of the leaves of its samples.

    Attributes:
        counts: The number of leaves that are observed, latent and true. `valid` comes last.
        offsets: For each of those parts, a number that stands for its names, shapes and types.
    """

    counts: tuple[int, ...]
    offsets: tuple[float, ...]

    def checksums(self, xp: Any, leaves: Sequence[Any], with_hidden: bool) -> list[Any]:
        """Those of the observed part, the latent part and the truth."""
        observed, latent, _ = self.counts
        valid = leaves[-1].reshape(-1)
        sums = _checksums(xp, leaves[:observed], self.offsets[0] + valid)
        if not with_hidden:
            return sums + [xp.full(1, np.nan)] * 4
        truth = leaves[observed + latent : -1]
        stacked = [xp.stack(xp.broadcast_arrays(*truth), axis=1)] if truth else []
        sums += _checksums(xp, leaves[observed : observed + latent], self.offsets[1])
        return sums + _checksums(xp, stacked, self.offsets[2])


def offset_of(description: Any) -> float:
    """A number from 0 to 1 that stands for plain data."""
    hashed = hashlib.blake2s(ascii(description).encode(), digest_size=6).digest()
    return int.from_bytes(hashed) / 2**48


def of_python_sample(sample: Any, with_hidden: bool) -> list[float]:
    """The same for a Python design's sample."""
    sums = _of_object((sample.observed, bool(sample.valid)))
    if not with_hidden:
        return sums + [np.nan] * 4
    return sums + _of_object(sample.latent) + _of_object(sorted(sample.truth.items()))


def _checksums(xp: Any, arrays: Sequence[Any], offset: Any) -> list[Any]:
    leading, last = xp.zeros(1), xp.zeros(1, np.uint32)
    for position, array in enumerate(each for each in arrays if each.size):
        flat = array.reshape(len(array), -1)
        if flat.dtype.kind == "c":
            flat = xp.concatenate([flat.real, flat.imag], axis=1)
        if flat.dtype.kind not in "biu":
            flat = xp.asarray(flat, np.float64)
            # These bits are zero in NaN and in either zero.
            low = flat.view(np.uint64).astype(np.uint32)
            last = last + _weighted(xp, low, position, _odd_weights)
        total = _weighted(xp, _leading_bits(xp, flat), position, _weights)
        leading = leading + total * (4096 / flat.shape[1])
    return [leading + offset, last.astype(float)]


def _weighted(xp: Any, entries: Any, position: int, weights_of: Callable[[int, int], Any]) -> Any:
    lanes, size = entries.shape
    rows, rest = divmod(size, _MOST_WEIGHTS)
    weights = weights_of(2 * position, _MOST_WEIGHTS)
    total = _dot(xp, entries[:, size - rest :], weights[:rest])
    if not rows:
        return total
    by_row = _dot(xp, entries[:, : size - rest].reshape(lanes, rows, -1), weights)
    return total + _dot(xp, by_row, weights_of(2 * position + 1, rows))


def _dot(xp: Any, entries: Any, weights: np.ndarray) -> Any:
    if xp is not np:  # XLA fuses a sum with what it sums, but would store the operand of a product
        return (entries * weights).sum(axis=-1, dtype=weights.dtype)
    return entries @ weights if weights.dtype == float else np.einsum("...i,i", entries, weights)


def _leading_bits(xp: Any, array: Any) -> Any:
    """The first 52 bits of each entry, as a float. Doubling an entry adds 1/4096 to that."""
    # Zero and NaN lose their signs, which differ between back ends.
    if array.dtype.kind in "biu":  # they are never rounded, so the least change should show
        bits = array.astype(np.uint64) * _ODD
    elif xp is np:
        array = array + 0.0
        np.copyto(array, np.nan, where=array != array)
        bits = array.view(np.uint64)
    else:
        others = xp.where(array == 0, np.uint64(0), np.float64(np.nan).view(np.uint64))
        bits = xp.where(abs(array) > 0, array.view(np.uint64), others)
    bits >>= 12
    bits |= np.float64(1).view(np.uint64)
    return bits.view(np.float64)


@functools.lru_cache(maxsize=256)
def _odd_weights(stream: int, count: int) -> np.ndarray:
    return np.random.PCG64(stream).random_raw(count).astype(np.uint32) | 1


@functools.lru_cache(maxsize=256)
def _weights(stream: int, count: int) -> np.ndarray:
    """Of either sign, and from 0.5 to 1.5 in size. NumPy never changes these raw bits."""
    uniform = np.random.PCG64(stream).random_raw(count) / 2.0**63 - 1
    return uniform + np.copysign(0.5, uniform)


def _of_object(value: Any) -> list[float]:
    """NaN if it holds code of the user's, or anything else that cannot be looked into."""
    arrays: list[np.ndarray] = []
    try:
        description = list(_parts(value, arrays))
    except Exception:  # an object's own way of being pickled can fail in any way
        return [np.nan, np.nan]
    return [float(each[0]) for each in _checksums(np, arrays, offset_of(description))]


def _parts(value: Any, arrays: list[np.ndarray]) -> Iterator[Any]:
    """Describe an object, and put its numbers into `arrays`."""
    kind, pandas = type(value), sys.modules.get("pandas")
    if value is None or kind in (bool, int, str, bytes, range):
        yield value
        return
    yield kind.__name__
    inner: Any = []
    if kind is np.ndarray and value.dtype.kind not in "biufc":
        yield value.shape
        inner = (
            value.ravel().tolist() if value.dtype.hasobject else [value.tobytes(), value.dtype.str]
        )
    elif kind in (np.ndarray, float, complex) or isinstance(value, np.number | np.bool_):
        arrays.append(array := np.asarray(value)[None])
        yield array.shape, array.dtype.str
    elif kind in (list, tuple, dict):
        yield len(value)
        inner = [part for pair in value.items() for part in pair] if kind is dict else value
    elif pandas and kind is pandas.DataFrame:
        inner = [value.index, *(part for name, x in value.items() for part in (name, _values(x)))]
    elif pandas and kind is pandas.Series:
        inner = [value.index, value.name, _values(value)]
    elif pandas and isinstance(value, pandas.Index):
        inner = [list(value.names), np.asarray(value), str(value.dtype)]
    elif kind.__module__.startswith("jaxlib"):
        inner = [np.asarray(value)]
    elif callable(value):
        yield _name_of(value)
    else:
        yield _name_of(kind)
        recipe = value.__reduce_ex__(2)
        inner = [*recipe[:3], *(list(items or ()) for items in recipe[3:5])]
    for each in inner:
        yield from _parts(each, arrays)


def _values(column: Any) -> Any:
    return column.to_numpy() if isinstance(column.dtype, np.dtype) else column.array


def _name_of(definition: Any) -> str:
    """A name says what a library's class or function does, and what a plain record holds."""
    is_record = dataclasses.is_dataclass(definition) or hasattr(definition, "_fields")
    members = [
        member for base in getattr(definition, "__mro__", ()) for member in vars(base).values()
    ] or [definition]
    for member in members:
        function = getattr(member, "fget", None) or getattr(member, "__func__", member)
        function = getattr(function, "func", function)
        if isinstance(function, FunctionType):
            file = function.__code__.co_filename
            if not is_library(file) and not (is_record and file == "<string>"):
                raise TypeError("The user's code may have changed.")
    return str(definition.__qualname__)
