"""The two hashes of a value, for plain data, arrays and tables, and for values made of others."""

import hashlib
import pickle
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from mcsim.model.hashes import DIGEST_LENGTH, digest, hash_of_entries, once_if_large

_PLAIN = (bool, int, float, complex, str, bytes, type(None))
_NOT_PORTABLE = ""


class Hashed(NamedTuple):
    """See `Contents`. `draws` tells whether any code in it may draw random numbers."""

    exact: str
    portable: str | None
    draws: bool = False

    def only_exact(self) -> "Hashed":
        """As a part that an upgrade may change, and so has no say in a portable hash."""
        return self._replace(portable=_NOT_PORTABLE)


def is_plain(value: Any) -> bool:
    """Whether its printed form tells it from every other value."""
    return type(value) in _PLAIN


def of_plain(*values: Any) -> Hashed:
    """Plain values in a row."""
    both = hashlib.sha256(ascii(values).encode()).hexdigest()[:DIGEST_LENGTH]
    return Hashed(both, both)


def joined(kind: str, parts: Sequence[Hashed]) -> Hashed:
    """A value of some kind that is made of these parts."""
    portable = [part.portable for part in parts if part.portable != _NOT_PORTABLE]
    return Hashed(
        digest(kind, [part.exact for part in parts]),
        None if None in portable else digest(kind, portable),
        any(part.draws for part in parts),
    )


def of_array(array: Any, of_objects: Callable[[list[Any]], Hashed]) -> Hashed:
    """An array with its type, its shape and any mask."""
    parts = [of_plain(str(array.dtype), array.shape)]
    if isinstance(array.dtype, np.dtype) and array.dtype.hasobject:
        parts.append(of_objects(np.asarray(array).ravel().tolist()))
    else:
        parts.append(Hashed(hash_of_entries(array), _hash_of_rounded(array)))
    if isinstance(array, np.ma.MaskedArray):
        parts.append(of_plain(hash_of_entries(np.ma.getmaskarray(array))))
    return joined("array", parts)


@once_if_large
def _hash_of_rounded(array: Any) -> str:
    """Another version of the library that computed it may round differently."""
    if array.dtype != np.float64:
        return hash_of_entries(array)
    with np.errstate(over="ignore"):
        return hashlib.sha256(np.asarray(array).astype(np.float32).tobytes()).hexdigest()


@once_if_large
def of_table(table: Any) -> Hashed:
    """A DataFrame, a Series or an Index. Its pickle would depend on how it was put together."""
    if table.ndim == 2:
        return joined("frame", [_of_column(each) for each in _columns(table)])
    labels = [_of_column(table.index)] if hasattr(table, "index") else []
    return joined("column", [_of_column(table), *labels])


def _columns(frame: Any) -> list[Any]:
    return [*(column for _, column in frame.items()), frame.index, frame.columns]


def _of_column(column: Any) -> Hashed:
    names = repr(getattr(column, "names", column.name))
    parts = [
        of_array(np.asarray(column), _of_cells),
        of_plain(names, str(column.dtype)).only_exact(),
    ]
    if column.dtype == "category":  # their order decides which one is the base
        parts += [_of_column(column.dtype.categories), of_plain(column.dtype.ordered)]
    return joined("values", parts)


def _of_cells(cells: list[Any]) -> Hashed:
    # Printing would cut a long array short.
    return of_plain(*(pickle.dumps(x) if isinstance(x, np.ndarray) else x for x in cells))
