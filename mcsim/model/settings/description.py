"""Designs, estimators and scorers as JSON."""

import dataclasses
import functools
import sys
from collections.abc import Iterator, Mapping
from enum import Enum
from types import FunctionType, MappingProxyType, MethodType
from typing import Any

import equinox as eqx
import jax
import numpy as np

from mcsim.model.hashes import hash_of_entries
from mcsim.model.python_components import PythonSettings
from mcsim.model.settings.base import Settings

_LONGEST_LISTED_ARRAY = 10_000
_PLAIN = bool | int | float | str | None


def describe(value: Any) -> Any:
    """A value as plain JSON data, to show and to compare. It has only lists and keys of text."""
    return simplified(record_of(value))


def record_of(value: Any) -> Any:
    """A value as JSON data that keep its types. Classes and functions are named by import path."""
    if isinstance(value, Settings):
        settings = {name: record_of(item) for name, item in Settings._values(value).items()}
        return {"_target_": import_path(type(value)), **settings}
    if isinstance(value, Enum) and isinstance(value, _PLAIN):
        return {"_member_": value.value, "type": import_path(type(value))}
    if isinstance(value, np.generic | np.ndarray | jax.Array):
        return _record_of_array(value)
    if isinstance(value, _PLAIN):
        return value
    if isinstance(value, Mapping | list | tuple | range):
        return _record_of_container(value)
    if isinstance(value, functools.partial):
        parts = [value.func, value.args, value.keywords]
        return {"_opaque_": "functools.partial", "parts": describe(parts)}
    if is_model(type(value)):
        parameters = {name: record_of(item) for name, item in value.get_params(deep=False).items()}
        return {"_target_": _public_path(type(value)), **parameters}
    if hasattr(value, "__qualname__"):
        return {"_function_": import_path(value)}
    leaves = [leaf for leaf in jax.tree.leaves(value) if leaf is not value]
    return {"_opaque_": import_path(type(value)), "parts": describe(leaves)}


def _record_of_array(array: Any) -> dict[str, Any]:
    if isinstance(array, jax.Array) and jax.dtypes.issubdtype(array.dtype, jax.dtypes.prng_key):
        return {"_opaque_": "random key", "parts": describe(jax.random.key_data(array))}
    if array.size > _LONGEST_LISTED_ARRAY or not _holds_plain_data(array):
        return {"_opaque_": f"array of shape {array.shape}", "sha256": hash_of_entries(array)}
    if isinstance(array, np.generic):
        return {"_scalar_": array.item(), "dtype": str(array.dtype)}
    kind = "jax.Array" if isinstance(array, jax.Array) else import_path(type(array))
    shape = list(array.shape)
    return {"_array_": array.tolist(), "type": kind, "dtype": str(array.dtype), "shape": shape}


def _holds_plain_data(array: Any) -> bool:
    """JSON has no dates or complex numbers."""
    kinds = set(map(type, np.asarray(array).ravel().tolist()))
    return all(issubclass(kind, _PLAIN) for kind in kinds)


def _record_of_container(value: Any) -> Any:
    kind = import_path(dict if isinstance(value, MappingProxyType) else type(value))
    if not isinstance(value, Mapping):
        items = [record_of(item) for item in value]
        return items if type(value) is list else {"_items_": items, "type": kind}
    # A key that starts with an underscore could be taken for one of the record's own.
    if kind == "builtins.dict" and all(type(key) is str and key[:1] != "_" for key in value):
        return {key: record_of(item) for key, item in value.items()}
    pairs = [[str(key), record_of(key), record_of(item)] for key, item in value.items()]
    return {"_pairs_": pairs, "type": kind}


def simplified(record: Any) -> Any:
    """A record without its types."""
    match record:
        case list(items) | {"_items_": items}:
            return [simplified(item) for item in items]
        case {"_pairs_": pairs}:
            return {text: simplified(item) for text, _, item in pairs}
        case {"_member_": value} | {"_scalar_": value}:
            return value
        case {"_array_": entries}:
            return {"_array_": entries}
        case dict() if "_opaque_" not in record:
            return {key: simplified(item) for key, item in record.items()}
    return record


def undescribed(value: Any) -> Iterator[Any]:
    """The parts of a value that its description does not tell from others of their kind."""
    if isinstance(value, Settings):
        yield from undescribed(Settings._values(value))
        if isinstance(value, PythonSettings) and not value.__dataclass_params__.init:  # type: ignore[attr-defined]
            yield value
    elif isinstance(value, Mapping | list | tuple):
        for item in value.values() if isinstance(value, Mapping) else value:
            yield from undescribed(item)
    elif isinstance(value, functools.partial):
        yield from undescribed([value.func, value.args, value.keywords])
    elif hasattr(value, "__qualname__"):
        bound = isinstance(value, MethodType | eqx.Module)
        if (
            bound
            or "<" in value.__qualname__
            or (isinstance(value, FunctionType) and value.__closure__)
        ):
            yield value
    elif isinstance(value, eqx.Module):
        for field in dataclasses.fields(value):
            held = getattr(value, field.name)
            yield from [held] if field.metadata.get("static") else undescribed(held)
    elif not isinstance(value, np.generic | np.ndarray | jax.Array | range | _PLAIN):
        yield value


def is_model(cls: Any) -> bool:
    """Whether a class follows scikit-learn's protocol, so that its parameters make it anew."""
    return isinstance(cls, type) and hasattr(cls, "get_params") and hasattr(cls, "set_params")


def _public_path(cls: type) -> str:
    """Without the private modules, which a library may rename."""
    module = cls.__module__.partition("._")[0]
    is_there = getattr(sys.modules.get(module), cls.__qualname__, None) is cls
    return f"{module}.{cls.__qualname__}" if is_there else import_path(cls)


def import_path(definition: Any) -> str:
    """The public dotted name of a class or function."""
    module = str(getattr(definition, "__module__", None))
    is_built_in = module.startswith(("mcsim.designs.", "mcsim.estimators.", "mcsim.scorers."))
    if is_built_in and not module.startswith("mcsim.designs._stress."):
        module = ".".join(module.split(".")[:2])
    return f"{module}.{definition.__qualname__}"
