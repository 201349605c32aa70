"""Designs, estimators and scorers as JSON, and back."""

import dataclasses
import functools
import pkgutil
import sys
from collections.abc import Iterator, Mapping
from types import FunctionType, MethodType
from typing import Any

import equinox as eqx
import jax
import numpy as np

from mcsim.model.errors import McsimError, SettingError
from mcsim.model.hashes import digest, hash_of_entries
from mcsim.model.python_components import PythonSettings
from mcsim.model.settings import Settings, values_before

_LONGEST_LISTED_ARRAY = 10_000
_PLAIN = bool | int | float | str | None


def describe(value: Any) -> Any:
    """A value as plain JSON data. Classes and functions are named by import path."""
    if isinstance(value, Settings):
        settings = {name: describe(item) for name, item in value._values().items()}
        return {"_target_": import_path(type(value)), **settings}
    if isinstance(value, np.generic):
        return value.item()
    if isinstance(value, _PLAIN):
        return value
    if isinstance(value, Mapping):
        return {str(key): describe(item) for key, item in value.items()}
    if isinstance(value, list | tuple | range):
        return [describe(item) for item in value]
    if isinstance(value, jax.Array) and jax.dtypes.issubdtype(value.dtype, jax.dtypes.prng_key):
        return {"_opaque_": "random key", "parts": describe(jax.random.key_data(value))}
    if isinstance(value, np.ndarray | jax.Array):
        if value.size <= _LONGEST_LISTED_ARRAY:
            return {"_array_": value.tolist()}
        return {"_opaque_": f"array of shape {value.shape}", "sha256": hash_of_entries(value)}
    if isinstance(value, functools.partial):
        parts = [value.func, value.args, value.keywords]
        return {"_opaque_": "functools.partial", "parts": describe(parts)}
    if _is_model(type(value)):
        parameters = describe(value.get_params(deep=False))
        return {"_target_": _public_path(type(value)), **parameters}
    if hasattr(value, "__qualname__"):
        return {"_function_": import_path(value)}
    leaves = [leaf for leaf in jax.tree.leaves(value) if leaf is not value]
    return {"_opaque_": import_path(type(value)), "parts": describe(leaves)}


def identity(component: Any) -> str:
    """A digest of its settings that a new setting does not change, until that is used."""
    described, before = describe(component), describe(values_before(type(component)))
    return digest({k: v for k, v in described.items() if k not in before or v != before[k]})


def from_record(record: Mapping[str, Any]) -> Any:
    """A component as a run folder has it, whichever release wrote that."""
    cls = resolve(record["_target_"])
    return rebuild({**(describe(values_before(cls)) if isinstance(cls, type) else {}), **record})


def undescribed(value: Any) -> Iterator[Any]:
    """The parts of a value that its description does not tell from others of their kind."""
    if isinstance(value, Settings):
        yield from undescribed(value._values())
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


def rebuild(value: Any, is_setting: bool = False) -> Any:
    """The inverse of `describe`."""
    if isinstance(value, list):
        return [rebuild(item, True) for item in value]
    if not isinstance(value, Mapping):
        return value
    if "_array_" in value:
        return jax.numpy.asarray(value["_array_"])
    if "_function_" in value:
        return resolve(value["_function_"])
    if "_opaque_" in value:
        raise SettingError(
            f"A setting ({value['_opaque_']}) cannot be rebuilt from its record. For a "
            "replay, pass the object as design= or estimators=."
        )
    settings = {key: rebuild(item, True) for key, item in value.items() if key != "_target_"}
    if "_target_" not in value:
        return settings
    cls = resolve(value["_target_"])
    if is_setting and _is_model(cls):
        try:
            return cls(**settings)
        except TypeError as error:
            raise SettingError(f"Cannot make a {value['_target_']}: {error}.") from error
    if not (isinstance(cls, type) and issubclass(cls, Settings)):
        raise SettingError(f"{value['_target_']} is not a mcsim Design, Estimator or Scorer.")
    return cls._from_mapping(settings)


def _is_model(cls: Any) -> bool:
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
    if module.startswith(("mcsim.designs.", "mcsim.estimators.", "mcsim.scorers.")):
        module = ".".join(module.split(".")[:2])
    return f"{module}.{definition.__qualname__}"


def resolve(path: str) -> Any:
    """Import a class or function by its dotted name."""
    try:
        return pkgutil.resolve_name(path)
    except McsimError:
        raise
    except Exception as error:  # importing runs the user's module, which can fail in any way
        raise SettingError(
            f"Cannot import {path} ({type(error).__name__}: {error}). Check the name, and that "
            "its module is in the working folder or in --config-dir, or is installed."
        ) from error
