"""Short names for data, which are the same in every process."""

import contextlib
import functools
import hashlib
import json
from collections.abc import Callable, Iterator
from contextvars import ContextVar
from typing import Any, TypeVar

import jax
import numpy as np

DIGEST_LENGTH = 20
_SMALLEST_REMEMBERED = 10_000  # elements

Hash = TypeVar("Hash")
_remembered: ContextVar[dict[tuple[Any, int], tuple[Any, Any]]] = ContextVar("hashes")


def digest(*parts: Any) -> str:
    """A hash of JSON data."""
    return hashlib.sha256(json.dumps(parts, sort_keys=True).encode()).hexdigest()[:DIGEST_LENGTH]


@contextlib.contextmanager
def data_unchanged() -> Iterator[None]:
    """Inside, a large array or table is hashed once, however many cells of a sweep hold it."""
    token = _remembered.set(_remembered.get({}))
    try:
        yield
    finally:
        _remembered.reset(token)


def once_if_large(hash_of: Callable[[Any], Hash]) -> Callable[[Any], Hash]:
    """Make a function of an array or a table take part in `data_unchanged`."""

    @functools.wraps(hash_of)
    def remembering(data: Any) -> Hash:
        if np.size(data) < _SMALLEST_REMEMBERED:
            return hash_of(data)
        known, key = _remembered.get({}), (hash_of, id(data))
        if key not in known:
            known[key] = data, hash_of(data)  # while the data are held, nothing else has their id
        return known[key][1]

    return remembering


@once_if_large
def hash_of_entries(array: Any) -> str:
    """A hash of an array of numbers or of keys, without its type and shape."""
    if isinstance(array, jax.Array) and jax.dtypes.issubdtype(array.dtype, jax.dtypes.prng_key):
        with jax.ensure_compile_time_eval():  # a constant is also read while tracing
            array = jax.random.key_data(array)
    array = np.asarray(array)
    # The bytes of an array of objects are their addresses.
    data = repr(array.tolist()).encode() if array.dtype == object else array.tobytes()
    return hashlib.sha256(data).hexdigest()
