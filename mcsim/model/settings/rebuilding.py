"""Designs, estimators and scorers from their records in a run folder, or from a config."""

import pkgutil
from collections import Counter, OrderedDict
from collections.abc import Mapping
from enum import Enum
from typing import Any

import jax.numpy as jnp
import numpy as np

from mcsim.model.errors import McsimError, SettingError
from mcsim.model.settings.base import Settings
from mcsim.model.settings.description import is_model


def rebuild(value: Any, is_setting: bool = False) -> Any:
    """The inverse of `record_of`."""
    match value:
        case list():
            return [rebuild(item, True) for item in value]
        case {"_items_": items, "type": kind}:
            return _sequence(kind, rebuild(items))
        case {"_pairs_": pairs, "type": kind}:
            if (cls := resolve(kind)) not in (dict, OrderedDict, Counter):
                raise _cannot_rebuild(kind)
            return cls({rebuild(key, True): rebuild(item, True) for _, key, item in pairs})
        case {"_member_": member, "type": kind}:
            if not issubclass(cls := resolve(kind), Enum):
                raise _cannot_rebuild(kind)
            return cls(member)
        case {"_scalar_": scalar, "dtype": dtype}:
            return np.array(scalar, dtype)[()]
        case {"_array_": entries, "type": kind, "dtype": dtype, "shape": shape}:
            if kind not in ("jax.Array", "numpy.ndarray"):
                raise _cannot_rebuild(kind)
            return (jnp if kind == "jax.Array" else np).array(entries, dtype).reshape(shape)
        case {"_array_": entries}:
            return jnp.asarray(entries)
        case {"_function_": path}:
            return resolve(path)
        case {"_opaque_": kind}:
            raise _cannot_rebuild(kind)
        case {"_target_": path}:
            settings = {name: item for name, item in value.items() if name != "_target_"}
            return _instance(path, rebuild(settings), is_setting)
        case Mapping():
            return {key: rebuild(item, True) for key, item in value.items()}
    return value


def _sequence(kind: str, items: list[Any]) -> Any:
    cls = resolve(kind)
    if cls is tuple:
        return tuple(items)
    if cls is range:
        step = items[1] - items[0] if len(items) > 1 else 1
        return range(items[0], items[-1] + step, step) if items else range(0)
    if issubclass(cls, tuple) and hasattr(cls, "_fields"):
        return cls(*items)
    raise _cannot_rebuild(kind)


def _instance(path: str, settings: dict[str, Any], is_setting: bool) -> Any:
    cls = resolve(path)
    if is_setting and is_model(cls):
        try:
            return cls(**settings)
        except TypeError as error:
            raise SettingError(f"Cannot make a {path}: {error}.") from error
    if not (isinstance(cls, type) and issubclass(cls, Settings)):
        raise SettingError(f"{path} is not a mcsim Design, Estimator or Scorer.")
    return cls._from_mapping(settings)


def _cannot_rebuild(kind: str) -> SettingError:
    return SettingError(
        f"A setting ({kind}) cannot be rebuilt from its record. For a replay, pass the object as "
        "design= or estimators=."
    )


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
