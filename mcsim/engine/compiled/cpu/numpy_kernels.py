"""What NumPy does several times as fast as XLA. Each works along the last axis, into `out`."""

from collections.abc import Callable
from typing import Any

import numpy as np


def sort(x: np.ndarray, out: np.ndarray) -> None:
    """As XLA's stable sort, for which -0.0 and subnormal numbers tie with zero."""
    if x.dtype.kind == "f" and _has_odd_zeros(x):
        indices = np.empty(x.shape, np.int32)
        order(x, indices)
        out[...] = np.take_along_axis(x, indices, axis=-1)
    else:
        out[...] = x
        out.sort(axis=-1)


def order(x: np.ndarray, out: np.ndarray) -> None:
    """A stable argsort. NumPy's is ten times as slow as sorting each key with its index inside."""
    keys = _as_unsigned(x)
    keys -= keys.min()
    index_bits = (x.shape[-1] - 1).bit_length()
    dropped = max(0, int(keys.max()).bit_length() + index_bits - 64)
    packed = keys >> dropped
    packed <<= index_bits
    packed |= np.arange(x.shape[-1], dtype=np.uint64)
    packed.sort(axis=-1)
    np.bitwise_and(packed, 2**index_bits - 1, out=out, casting="unsafe")
    # Keys that differ only in the dropped bits are in the order of their indices.
    if dropped and (packed[..., 1:] ^ packed[..., :-1]).min() >> index_bits == 0:
        ordered = np.take_along_axis(keys, out, axis=-1)
        wrong = (ordered[..., 1:] < ordered[..., :-1]).any(axis=-1)
        out[wrong] = np.argsort(keys[wrong], axis=-1, kind="stable")


def power(x: np.ndarray, y: np.ndarray, out: np.ndarray) -> None:
    """Vectorised, except where that treats subnormal numbers otherwise than the C library."""
    (np.float_power if _has_odd_zeros(x) or _has_odd_zeros(y) else np.power)(x, y, out=out)


def _has_odd_zeros(x: np.ndarray) -> bool:
    """Whether there is a -0.0 or a subnormal number."""
    bits, exponent = _bits_and_exponent(x)
    return bool(np.count_nonzero(bits) != np.count_nonzero(exponent))


def _bits_and_exponent(x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    integer = np.dtype(f"i{x.itemsize}")
    return x.view(integer), x.view(integer) & np.array(np.inf, x.dtype).view(integer)


def _as_unsigned(x: np.ndarray) -> np.ndarray:
    """New integers in the same order, with NaN last."""
    if x.dtype.kind == "u":
        return x.astype(np.uint64)
    if x.dtype.kind == "f":
        bits, exponent = _bits_and_exponent(x)
        size = bits & np.iinfo(bits.dtype).max
        size[exponent == 0] = 0
        size *= (bits >> (8 * x.itemsize - 1)) | 1
        size[np.isnan(x)] = np.iinfo(bits.dtype).max
        x = size
    return x.astype(np.int64, copy=False).view(np.uint64) ^ np.uint64(2**63)


def _quietly(kernel: Callable[..., Any]) -> Callable[..., Any]:
    return np.errstate(all="ignore")(kernel)


KERNELS: dict[str, Callable[..., Any]] = {
    "sort": sort,
    "order": order,
    "pow": _quietly(power),
    "tan": _quietly(np.tan),
    "cbrt": _quietly(np.cbrt),
}
