"""Designs, estimators and scorers as JSON, and back."""

import functools
import hashlib
import json
import pkgutil
from collections.abc import Mapping
from typing import Any

import jax
import numpy as np

from mcsim.model.errors import McsimError, SettingError
from mcsim.model.settings import Settings

DIGEST_LENGTH = 20
_LONGEST_LISTED_ARRAY = 10_000


def describe(value: Any) -> Any:
    """A value as plain JSON data. Classes and functions are named by import path."""
    if isinstance(value, Settings):
        settings = {name: describe(item) for name, item in value._values().items()}
        return {"_target_": import_path(type(value)), **settings}
    if isinstance(value, np.generic):
        return value.item()
    if value is None or isinstance(value, bool | int | float | str):
        return value
    if isinstance(value, Mapping):
        return {str(key): describe(item) for key, item in value.items()}
    if isinstance(value, list | tuple | range):
        return [describe(item) for item in value]
    if isinstance(value, np.ndarray | jax.Array):
        if value.size <= _LONGEST_LISTED_ARRAY:
            return {"_array_": value.tolist()}
        content = hashlib.sha256(np.asarray(value).tobytes()).hexdigest()
        return {"_opaque_": f"array of shape {value.shape}", "sha256": content}
    if isinstance(value, functools.partial):
        parts = [value.func, value.args, value.keywords]
        return {"_opaque_": "functools.partial", "parts": describe(parts)}
    if hasattr(value, "__qualname__"):
        return {"_function_": import_path(value)}
    # Arrays inside are settings too; anything else shows in the fingerprint of the code.
    leaves = [leaf for leaf in jax.tree.leaves(value) if leaf is not value]
    return {"_opaque_": import_path(type(value)), "parts": describe(leaves)}


def rebuild(value: Any) -> Any:
    """The inverse of `describe`."""
    if isinstance(value, list):
        return [rebuild(item) for item in value]
    if not isinstance(value, Mapping):
        return value
    if "_array_" in value:
        return jax.numpy.asarray(value["_array_"])
    if "_function_" in value:
        return resolve(value["_function_"])
    if "_opaque_" in value:
        raise SettingError(f"A setting ({value['_opaque_']}) cannot be rebuilt from its record.")
    settings = {key: rebuild(item) for key, item in value.items() if key != "_target_"}
    if "_target_" not in value:
        return settings
    cls = resolve(value["_target_"])
    if not (isinstance(cls, type) and issubclass(cls, Settings)):
        raise SettingError(f"{value['_target_']} is not a mcsim Design, Estimator or Scorer.")
    return cls._from_mapping(settings)


def import_path(definition: Any) -> str:
    """The public dotted name of a class or function."""
    module = definition.__module__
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


def digest(*parts: Any) -> str:
    """A short name for JSON data that is the same in every process."""
    return hashlib.sha256(json.dumps(parts, sort_keys=True).encode()).hexdigest()[:DIGEST_LENGTH]
