"""Two ways in which the defaults of a dataclass surprise: under inheritance, and when derived."""

import copy
import dataclasses
import dis
import inspect
from collections.abc import Mapping
from types import CodeType, FunctionType
from typing import Any

from mcsim.model.errors import SettingError


def adopt_untyped_values(cls: type, inherited: Mapping[str, Any]) -> None:
    """Make `mu = 5.0` in a subclass the new default of an inherited setting.

    A dataclass would ignore it, for want of an annotation.
    """
    annotations = dict(inspect.get_annotations(cls))
    for name, field in getattr(cls, "__dataclass_fields__", {}).items():
        if name not in inherited or name in annotations:
            continue
        owner = next(base for base in cls.__mro__ if name in vars(base) or _declares(base, name))
        if _declares(owner, name):
            continue
        value = vars(owner)[name]
        is_method = (
            isinstance(value, FunctionType) and value.__qualname__ == f"{owner.__qualname__}.{name}"
        )
        if is_method or isinstance(value, property | classmethod):
            raise SettingError(
                f"{owner.__name__}.{name} is a method, but {name} is an inherited setting, which "
                f"would hide it. Give the setting a value, as in `{name} = ...`, or rename one."
            )
        annotations[name] = inherited[name]
        setattr(cls, name, with_default(field, value))
        cls.__annotations__ = annotations


def _declares(cls: type, name: str) -> bool:
    return name in inspect.get_annotations(cls) and "__dataclass_fields__" in vars(cls)


def with_default(field: dataclasses.Field[Any], value: Any) -> dataclasses.Field[Any]:
    """A copy of a field with another default, which may be a list or an array."""
    if isinstance(value, dataclasses.Field):
        return value
    value = value.__func__ if isinstance(value, staticmethod) else value
    field = copy.copy(field)
    field.default, field.default_factory = value, dataclasses.MISSING
    if type(value).__hash__ is None:  # a dataclass takes those only from a factory
        field.default, field.default_factory = dataclasses.MISSING, lambda: value
    return field


def derived_in_body(name: str) -> dict[str, set[str]]:
    """For the class that is being defined, the names that each value in its body is made from."""
    frame = inspect.currentframe()
    while frame := frame and frame.f_back:
        bodies = [
            code
            for code in frame.f_code.co_consts
            if isinstance(code, CodeType)
            and code.co_name == name
            and code.co_firstlineno <= frame.f_lineno
        ]
        if bodies:
            return _names_used(max(bodies, key=lambda code: code.co_firstlineno))
    return {}


def _names_used(body: CodeType) -> dict[str, set[str]]:
    used: dict[str, set[str]] = {}
    pending: set[str] = set()
    for step in dis.get_instructions(body):
        if step.opname == "LOAD_NAME" and step.argval in used:
            pending |= {step.argval, *used[step.argval]}
        elif step.opname == "STORE_NAME":
            used[step.argval], pending = pending, set()
    return {name: others for name, others in used.items() if others}
