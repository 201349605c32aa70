"""Give each number that the user's code returns a name: the vector `beta` has `beta[0]` and so on.

`xp` is `jax.numpy` in a trace, and NumPy for a Python estimator. There names are made for every
fit, so single numbers stay Python's, which is four times as fast.
"""

from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from mcsim.model import TraceError
from mcsim.model.dimensions.paths import Along, point

Array = Any  # of either library

_MOST_ELEMENTS = 2000


def scalars(xp: Any, what: str, values: Any, like: Any = None) -> dict[str, Array]:
    """Named floats. An entry must have the shape of its namesake in `like`, if there is one."""
    if values is None:
        return {}
    if not hasattr(values, "items"):
        raise TraceError(
            f"{what} must map names to numbers or vectors, as in {{'mu': 0.0}} or "
            f"{{'beta': vector}}, but it is a {type(values).__name__}."
        )
    named = {}
    for name, value in values.items():
        if not isinstance(name, str):
            raise TraceError(
                f"{what} has the name {name!r}, and names must be text. To number the elements of "
                "a vector, give it one name, as in {'beta': vector}."
            )
        model = like.get(name) if isinstance(like, Mapping) else None
        for label, number in _elements(xp, f"{what}[{name!r}]", name, value, model):
            if label in named:
                raise TraceError(f"{what} has the name {label!r} twice.")
            named[label] = number
    return named


def one_number(xp: Any, what: str, value: Any) -> Array:
    """A float, where a vector would have no meaning."""
    if (array := xp.asarray(value, float)).size != 1:
        raise TraceError(f"{what} must be one number, but it has shape {array.shape}.")
    return array.reshape(())


def _elements(xp: Any, what: str, name: str, value: Any, model: Any) -> Iterator[tuple[str, Array]]:
    if xp is np and isinstance(value, float) and isinstance(model, float | None):
        yield name, value
        return
    if isinstance(value, Along) or isinstance(model, Along):
        yield from _along(xp, what, name, value, model)
        return
    if isinstance(value, np.ma.MaskedArray):
        value = np.ma.filled(value.astype(float), np.nan)
    if isinstance(value, Mapping):
        raise TraceError(f"{what} is a mapping. Give its entries directly, each under its name.")
    array = xp.asarray(value, float)
    wanted = array if model is None else xp.asarray(model, float)
    if wanted.squeeze().shape != array.squeeze().shape:
        raise TraceError(f"{what} has shape {array.shape}, and its estimate {wanted.shape}.")
    if array.size > _MOST_ELEMENTS:
        raise TraceError(
            f"{what} has {array.size:,} elements, and may have {_MOST_ELEMENTS:,}. An array with "
            "an entry for each observation belongs in Estimate.fitted."
        )
    if array.size == 1:
        yield name, array.reshape(())
        return
    labelled = value if hasattr(value, "axes") else model
    for place, number in zip(_places(labelled, array.shape), array.ravel(), strict=True):
        yield f"{name}[{place}]", number


def _along(xp: Any, what: str, name: str, value: Any, model: Any) -> Iterator[tuple[str, Array]]:
    path = value if isinstance(value, Along) else model
    if model is not None and (path.axis, path.points) != (
        getattr(model, "axis", None),
        getattr(model, "points", None),
    ):
        raise TraceError(f"{what} lies along other points than its estimate.")
    values = value.values if isinstance(value, Along) else value
    numbers = [number for _, number in _elements(xp, what, name, values, None)]
    if len(numbers) != len(path.points):
        raise TraceError(
            f"{what} has {len(numbers)} elements, and its {path.axis} {len(path.points)} points."
        )
    for place, number in zip(path.points, numbers, strict=True):
        yield point(name, place, path.axis), number


def _places(labelled: Any, shape: tuple[int, ...]) -> Iterator[str]:
    """The labels of a Series or a frame, or else positions. A column counts as a vector."""
    axes = [list(axis) for axis in getattr(labelled, "axes", map(range, shape)) if len(axis) != 1]
    for index in np.ndindex(*map(len, axes)):
        yield ",".join(str(axis[at]) for axis, at in zip(axes, index, strict=True))


def limits(xp: Any, intervals: Any, like: Any) -> tuple[dict[str, Array], dict[str, Array]]:
    """The lower and the upper limits of `Estimate.interval`."""
    if hasattr(intervals, "index") and hasattr(intervals, "values"):
        intervals = dict(zip(intervals.index, intervals.values, strict=True))
    if not hasattr(intervals, "items"):
        raise TraceError("Estimate.interval must map names to pairs, as in {'mu': (lower, upper)}.")
    pairs = {name: _pair(xp, name, interval) for name, interval in intervals.items()}
    lower, upper = (
        scalars(xp, "Estimate.interval", {name: pair[side] for name, pair in pairs.items()}, like)
        for side in (0, 1)
    )
    if lower.keys() != upper.keys():
        raise TraceError("Estimate.interval has lower and upper limits of different shapes.")
    return lower, upper


def _pair(xp: Any, name: str, interval: Any) -> tuple[Any, Any]:
    if isinstance(interval, tuple) and len(interval) == 2:
        return interval
    if hasattr(interval, "columns") and len(interval.columns) == 2:
        return interval.iloc[:, 0], interval.iloc[:, 1]
    array = xp.asarray(interval, float)
    by_row, by_column = array.shape[:1] == (2,), array.ndim == 2 and array.shape[1] == 2
    if by_row == by_column:
        raise TraceError(
            f"Estimate.interval[{name!r}] has shape {array.shape}, which does not tell the lower "
            "limits from the upper. Give the tuple (lower, upper)."
        )
    return (array[0], array[1]) if by_row else (array[:, 0], array[:, 1])
