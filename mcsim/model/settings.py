"""The base of designs, estimators and scorers: a frozen bundle of checked settings."""

import dataclasses
import functools
import inspect
import typing
from collections.abc import Mapping
from typing import Any, Self

import equinox as eqx
import jax

from mcsim.model.coercion import coerce
from mcsim.model.errors import McsimError, SettingError, unknown


class Settings(eqx.Module):
    """Annotated fields are the settings. Floats and arrays are traced; all else is static."""

    def check(self) -> None:
        """Raise `ValueError` for impossible settings. Runs on construction, on plain numbers."""

    def __check_init__(self) -> None:
        if any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(self)):
            return
        owner = type(self).__name__
        for name, annotation in setting_types(type(self)).items():
            value = coerce(f"{owner}.{name}", getattr(self, name), annotation)
            object.__setattr__(self, name, value)
        try:
            self.check()
        except McsimError:
            raise
        except (ValueError, AssertionError) as refusal:
            raise SettingError(f"{owner}: {refusal}") from refusal

    @classmethod
    def _from_mapping(cls, values: Mapping[str, Any]) -> Self:
        known = setting_types(cls)
        for name in values:
            if name not in known:
                hint = ""
                if hasattr(cls, name) and not callable(getattr(cls, name)):
                    hint = (
                        f" To make {name} a setting, give it a type, as in `{name}: float = 0.0`."
                    )
                raise SettingError(unknown(f"{cls.__name__} setting", name, known) + hint)
        for field in dataclasses.fields(cls):
            required = field.default is field.default_factory is dataclasses.MISSING
            if field.init and required and field.name not in values:
                raise SettingError(f"{cls.__name__}.{field.name} has no default; give it a value.")
        try:
            inspect.signature(cls.__init__).bind(None, **values)
        except TypeError as error:
            raise SettingError(
                f"{cls.__name__} cannot be made from its settings ({error}). Drop its __init__."
            ) from error
        return cls(**values)

    def _values(self) -> dict[str, Any]:
        return {name: getattr(self, name) for name in setting_types(type(self))}

    def _replace(self, changes: Mapping[str, Any]) -> Self:
        if not changes:
            return self
        copy = self._from_mapping({**self._values(), **changes})
        for name, value in self._values().items():
            new = getattr(copy, name)
            if name not in changes and new is not value and not eqx.tree_equal(new, value):
                raise SettingError(
                    f"{type(self).__name__} changes its setting {name} on construction, so a sweep "
                    "would change it twice. Derive the value in a property instead."
                )
        return copy


@functools.lru_cache(maxsize=256)
def setting_types(cls: type) -> dict[str, Any]:
    """The annotation of each setting of a class."""
    plain = {"float": float, "int": int, "bool": bool, "str": str}
    try:
        hints = typing.get_type_hints(cls, include_extras=True)
    except NameError:  # postponed annotations that name something local to a function
        hints = {}
    return {
        field.name: hints.get(field.name, plain.get(str(field.type), field.type))
        for field in dataclasses.fields(cls)
        if field.init
    }
