"""Convert a setting to its annotated type, so that `n=1e3` is an int and `rho=1` a float."""

import math
import numbers
import types
import typing
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Annotated, Any, Literal

import numpy as np

from mcsim.model.errors import SettingError


@dataclass(frozen=True)
class Rule:
    """A condition on a setting, to be attached with `Annotated`."""

    holds: Callable[[Any], bool]
    wording: str


_FINITE = Rule(math.isfinite, "finite")
Positive = Annotated[float, Rule(lambda value: value > 0, "above 0"), _FINITE]
NonNegative = Annotated[float, Rule(lambda value: value >= 0, "at least 0"), _FINITE]
Fraction = Annotated[float, Rule(lambda value: 0 < value < 1, "strictly between 0 and 1")]
Persistence = Annotated[float, Rule(lambda value: abs(value) < 1, "strictly between -1 and 1")]
Count = Annotated[int, Rule(lambda value: value >= 1, "at least 1")]
CountOrZero = Annotated[int, Rule(lambda value: value >= 0, "at least 0")]


def coerce(name: str, value: Any, annotation: Any) -> Any:
    """The value as the annotated type. Types that are not plain data pass through."""
    origin, arguments = typing.get_origin(annotation), typing.get_args(annotation)
    if origin is Annotated:
        value = coerce(name, value, arguments[0])
        for rule in arguments[1:]:
            if isinstance(rule, Rule) and not rule.holds(value):
                raise _refusal(name, value, rule.wording)
        return value
    if origin in (typing.Union, types.UnionType):
        return _coerce_union(name, value, arguments)
    if origin is Literal:
        if not isinstance(value, str | int) or value not in arguments:
            raise _refusal(name, value, "one of " + ", ".join(map(repr, arguments)))
        return arguments[arguments.index(value)]  # so 1 becomes True, where that is the choice
    if origin in (tuple, list, Sequence) and arguments:
        return _coerce_sequence(name, value, arguments, fixed=origin is tuple)
    if origin in (dict, Mapping) and arguments:
        if not isinstance(value, Mapping):
            raise _refusal(name, value, "a mapping")
        return {key: coerce(f"{name}.{key}", item, arguments[1]) for key, item in value.items()}
    if origin is Callable and not callable(value):
        raise _refusal(name, value, "a function")
    if annotation in (bool, int, float, str):
        return _coerce_scalar(name, value, annotation)
    return value


def _coerce_union(name: str, value: Any, options: tuple[Any, ...]) -> Any:
    if type(value) in options and not isinstance(value, float):
        return value
    refusals = []
    for option in sorted(options, key=lambda option: option is not type(value)):
        if option is not type(None):
            try:
                return coerce(name, value, option)
            except SettingError as refusal:
                refusals.append(refusal)
    raise refusals[0]


def _coerce_sequence(name: str, value: Any, items: tuple[Any, ...], fixed: bool) -> tuple[Any, ...]:
    listed = isinstance(value, list | tuple | range) or np.ndim(value) > 0
    values = list(value) if listed else [value]
    if not fixed or items[-1] is Ellipsis:
        items = (items[0],) * len(values)
    if len(items) != len(values):
        raise _refusal(name, value, f"a list of {len(items)} values")
    return tuple(coerce(name, item, kind) for item, kind in zip(values, items, strict=True))


def _coerce_scalar(name: str, value: Any, kind: type) -> Any:
    if getattr(value, "shape", None) == ():
        value = value.item()
    if kind is bool or kind is str:
        if not isinstance(value, kind):
            raise _refusal(name, value, "true or false" if kind is bool else "text")
        return value
    if isinstance(value, bool) or not isinstance(value, numbers.Real) or math.isnan(value):
        raise _refusal(name, value, "a number" if kind is float else "a whole number")
    if kind is int and (math.isinf(value) or value != math.floor(value)):
        raise _refusal(name, value, "a whole number")
    return kind(value)


def _refusal(name: str, value: Any, wording: str) -> SettingError:
    return SettingError(f"{name} must be {wording}, but it is {value!r}.")
