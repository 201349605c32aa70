"""`mcsim.space`, and the box that a user's ranges describe."""

import math
import numbers
from collections.abc import Mapping, Sequence
from typing import Any, get_args

import numpy as np

from mcsim.model import SettingError
from mcsim.model.dimensions.box import POINT, Side

_VALUES_OF_AN_INTEGER = 5  # each has a program of its own


class _Space(dict[str, Any]):
    def __or__(self, other: Any) -> Any:
        if POINT in other:
            raise SettingError("A sweep has one space. Give all its settings in one call.")
        return dict(self) | other


def space(*, points: int = 256, **within: Any) -> dict[str, Any]:
    """A sweep of points that fill a box of settings, along one dimension `point`.

    Each point has random numbers of its own. To cross it with another sweep, join the two with `|`.

    Args:
        points: How many. More of them extend a run folder.
        within: For each setting, `(low, high)`, `(low, high, "log")`, or a list of values. The
            range of an integer is five values.
    """
    return _Space({POINT: {"points": points, "within": within}})


def is_space(values: Any) -> bool:
    """Whether an axis of a sweep is a space, and not named variants."""
    return isinstance(values, Mapping) and values.keys() == {"points", "within"}


def side_of(name: str, given: Any, annotation: Any, current: Any) -> Side:
    """From what the user gave for a setting, which has this type and this value."""
    example = f"as in {name}=(0, 1), (0.1, 10, 'log') or ['a', 'b']"
    if isinstance(given, str) or not isinstance(given, Sequence | np.ndarray) or len(given) < 2:
        raise SettingError(f"{name} needs a range or several values, {example}, not {given!r}.")
    values = [each.item() if isinstance(each, np.generic) else each for each in given]
    log = len(values) == 3 and values[2] == "log" and all(map(_is_number, values[:2]))
    values = values[:2] if log else values
    if not all(map(_is_number, values)):
        if not all(isinstance(each, str | bool) for each in values):
            raise SettingError(f"The values of {name} must be all numbers or all text, {example}.")
        return Side(values=tuple(dict.fromkeys(values)))
    if isinstance(given, tuple) and len(values) > 2:
        raise SettingError(
            f"A range of {name} has two numbers and no step. For values, give a list."
        )
    is_float = isinstance(current, float) or _allows_float(annotation)
    is_range = log or (len(values) == 2 and (is_float or isinstance(given, tuple)))
    low, high = values if is_range else (min(values), max(values))
    if not -math.inf < low < high < math.inf or (log and low <= 0):
        raise SettingError(
            f"The range of {name} needs two finite numbers, the lower first, which on a log scale "
            f"are positive. It is {given!r}."
        )
    if is_range and is_float:
        return Side(float(low), float(high), log)
    if is_range:
        spread = (np.geomspace if log else np.linspace)(low, high, _VALUES_OF_AN_INTEGER)
        values = [low, *map(round, spread[1:-1].tolist()), high]
    return Side(low, high, log or 0 < 5 * low < high, tuple(sorted(set(values))))


def _is_number(value: Any) -> bool:
    return isinstance(value, numbers.Real) and not isinstance(value, bool)


def _allows_float(annotation: Any) -> bool:
    return annotation is float or any(map(_allows_float, get_args(annotation)))
