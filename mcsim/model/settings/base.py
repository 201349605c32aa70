"""The base of designs, estimators and scorers: a frozen bundle of checked settings."""

import dataclasses
import functools
import inspect
import typing
import weakref
from collections.abc import Iterator, Mapping
from dataclasses import MISSING
from typing import Any, ClassVar, Self

import numpy as np

from mcsim.model.errors import McsimError, SettingError, unknown
from mcsim.model.settings.coercion import coerce
from mcsim.model.settings.defaults import adopt_untyped_values, derived_in_body

_derived_defaults: weakref.WeakKeyDictionary[type, dict[str, set[str]]] = (
    weakref.WeakKeyDictionary()
)


class Settings:
    """Annotated fields are the settings. A subclass makes itself a dataclass."""

    if typing.TYPE_CHECKING:
        __dataclass_fields__: ClassVar[dict[str, dataclasses.Field[Any]]]

    def __init_subclass__(cls, **options: Any) -> None:
        super().__init_subclass__(**options)
        parents = [base for base in reversed(cls.__bases__) if dataclasses.is_dataclass(base)]
        adopt_untyped_values(
            cls, {n: t for base in parents for n, t in setting_types(base).items()}
        )
        if not cls.__module__.startswith("mcsim."):
            _derived_defaults[cls] = derived_in_body(cls.__name__)

    def __new__(cls, *arguments: Any, **keywords: Any) -> Self:
        self = super().__new__(cls)
        # For a sweep to derive again what `__post_init__` has derived from these.
        object.__setattr__(self, "_arguments", (arguments, keywords))
        return self

    def check(self) -> None:
        """Raise `ValueError` for impossible settings. Runs on construction, on plain numbers."""

    def _coerce_and_check(self) -> None:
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
            required = field.default is field.default_factory is MISSING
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
        # Equinox looks at each attribute that it is asked for, which slows a large sweep.
        return {name: object.__getattribute__(self, name) for name in setting_types(type(self))}

    def _replace(self, changes: Mapping[str, Any]) -> Self:
        if not changes:
            return self
        cls: Any = type(self)
        if not _derives_settings(cls):
            return self._from_mapping({**self._values(), **changes})
        copy = self._from_mapping({**self._values(), **self._given(), **changes})
        # Replays and launchers make it anew from its values.
        again = self._from_mapping(copy._values() | dict(changes))
        for name, value in copy._values().items():
            if name not in changes and not _same(getattr(again, name), value):
                raise SettingError(
                    f"{type(self).__name__} changes its setting {name} on construction, so a sweep "
                    "would change it twice. Derive the value in a property instead."
                )
        return copy

    def _given(self) -> dict[str, Any]:
        """The settings as the constructor got them, with its defaults."""
        arguments, keywords = vars(self).get("_arguments", ((), self._values()))
        bound = inspect.signature(type(self).__init__).bind_partial(self, *arguments, **keywords)
        made = {f.name for f in dataclasses.fields(self) if f.default_factory is not MISSING}
        fresh = made - bound.arguments.keys()
        bound.apply_defaults()
        return {
            n: bound.arguments[n] for n in (bound.arguments.keys() - fresh) & self._values().keys()
        }

    def _stale_defaults(self) -> Iterator[tuple[str, str]]:
        """Each default that the class body made from another setting, which has changed since."""
        for cls in type(self).__mro__:
            for name, sources in _derived_defaults.get(cls, {}).items():
                if np.array_equal(getattr(self, name), vars(cls).get(name, ())):
                    for source in sorted(sources & vars(cls).keys() & self._values().keys()):
                        if not np.array_equal(getattr(self, source), vars(cls)[source]):
                            yield name, source


@functools.lru_cache(maxsize=256)
def _derives_settings(cls: type[Settings]) -> bool:
    """Whether an instance can have other values than its constructor was given."""
    converts = any("converter" in field.metadata for field in dataclasses.fields(cls))
    own_init = not cls.__dataclass_params__.init  # type: ignore[attr-defined]
    return converts or own_init or hasattr(cls, "__post_init__")


def _same(one: Any, other: Any) -> bool:
    """Whether plain data are equal. Of other objects, only the kind can be compared."""
    if isinstance(one, tuple | list) and isinstance(other, tuple | list):
        return len(one) == len(other) and all(map(_same, one, other))
    if np.isscalar(one) or hasattr(one, "__array__"):
        return one is other or np.array_equal(one, other)
    return type(one) is type(other)


def setting_types(cls: type) -> dict[str, Any]:
    """The annotation of each setting of a class."""
    return _setting_types(cls)


@functools.lru_cache(maxsize=256)
def _setting_types(cls: Any) -> dict[str, Any]:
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
