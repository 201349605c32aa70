"""Sorts, and with them medians, quantiles, ranks and permutations."""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from mcsim.engine.compiled.cpu import kernels

# Below these many elements in all, the call into NumPy costs more than it saves.
_FEWEST_SORTED = 256
_FEWEST_ORDERED = 768


def _can_sort(x: Array, axis: int, fewest: int) -> bool:
    plain = x.dtype in (jnp.float32, jnp.float64) or x.dtype.name in _INTEGERS
    return plain and x.size >= fewest and 1 < x.shape[axis] < 2**31


_INTEGERS = [f"{sign}int{bits}" for sign in ("", "u") for bits in (8, 16, 32, 64)]


def _take(x: Array, indices: Array) -> Array:
    return jnp.take_along_axis(
        x, indices, axis=-1, mode="promise_in_bounds", wrap_negative_indices=False
    )


def sort(*operands: Array, dimension: int, is_stable: bool, num_keys: int) -> list[Array] | None:
    """One key, with any payloads."""
    fewest = _FEWEST_SORTED if len(operands) == 1 else _FEWEST_ORDERED
    if num_keys != 1 or not _can_sort(operands[0], dimension, fewest):
        return None
    key, *payloads = (jnp.moveaxis(each, dimension, -1) for each in operands)
    if payloads:
        indices = kernels.call("order", key, key, dtype=jnp.int32)
        results = [_take(each, indices) for each in (key, *payloads)]
    else:
        results = [kernels.call("sort", key, key)]
    return [jnp.moveaxis(each, -1, dimension) for each in results]


def top_k(x: Array, *, k: int, axis: int = -1, is_stable: bool = True) -> list[Array] | None:
    """The largest values and their indices. XLA has a fast way for float32 only."""
    if x.dtype != jnp.float64 or not _can_sort(x, axis, _FEWEST_ORDERED):
        return None
    x = jnp.moveaxis(x, axis, -1)
    bits = lax.bitcast_convert_type(x, jnp.int64)
    descending = jnp.where(bits < 0, bits & (2**63 - 1), ~bits)  # here -0.0 is below 0.0
    indices = kernels.call("order", x, descending, dtype=jnp.int32)[..., :k]
    return [jnp.moveaxis(each, -1, axis) for each in (_take(x, indices), indices)]


RULES: dict[str, Callable[..., Any]] = {"sort": sort, "top_k": top_k}
