"""A measure of the user's own, with its Monte Carlo error by the bootstrap."""

import inspect
import warnings
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import xarray as xr

from mcsim.analysis.measures import ValidDraws
from mcsim.analysis.statistics import Measured
from mcsim.model import SettingError
from mcsim.model.layout import is_reserved

_ADDED_ON_REQUEST = ("level", "probability", "quantile", "size_adjusted_power", "critical_p_value")
_RESAMPLES = 200
_LARGEST_RESAMPLE = 20_000  # beyond it, the error is scaled by the root of the count


def validated(draws: xr.Dataset, measures: Any) -> dict[str, Callable[..., Any]]:
    """The user's functions, whose names must not clash with any in the summary."""
    if not isinstance(measures, Mapping) or not all(map(callable, measures.values())):
        raise SettingError(
            "measures must map names to functions of (estimate, truth), as in "
            "{'worst': lambda estimate, truth: abs(estimate - truth).max()}. The built-in measures "
            "are always computed."
        )
    for name in measures:
        if not isinstance(name, str) or not name.isidentifier():
            raise SettingError(f"{name!r} cannot name a measure. Use letters, digits and _.")
        taken = name in (*_ADDED_ON_REQUEST, *draws.coords, "failed") or is_reserved(name, True)
        if taken or name.endswith(("_mcse", "_count")):
            raise SettingError(f"The summary uses the name {name!r}. Give your measure another.")
    return dict(measures)


def measure(name: str, function: Callable[..., Any], block: ValidDraws, levels: Any) -> Measured:
    """The value and the error of each series, over the fits that have all that it takes."""
    columns, further = [block.estimate, block.truth], _further_arguments(function)
    if {"lower", "upper"} & set(further) and np.size(levels) > 1:
        raise SettingError(f"The measure {name!r} takes intervals, and so needs a single level.")
    if further:
        lower, upper = block.limits(np.ravel(levels)[0])
        known = {"std_error": block.std_error, "lower": lower, "upper": upper}
        columns += [known[each] for each in further]

    def checked(estimates: np.ndarray, truths: np.ndarray, *others: np.ndarray) -> float:
        try:
            value = function(estimates, truths, **dict(zip(further, others, strict=True)))
        except Exception as error:
            raise SettingError(
                f"The measure {name!r} raised {type(error).__name__}: {error}. It is called as "
                "f(estimate, truth), with NumPy vectors, and with those of std_error, lower and "
                "upper that it names."
            ) from error
        if np.size(value) != 1 or np.asarray(value).dtype.kind not in "fiub":
            raise SettingError(f"The measure {name!r} must return one number, not {value!r:.80}.")
        return float(np.asarray(value).item())

    # An interval needs no estimate.
    needed = columns[2:] if {"lower", "upper"} & set(further) else [block.estimate, *columns[2:]]
    results = np.full((2, len(block.estimate)), np.nan)
    for series, valid in enumerate(np.isnan(needed).sum(axis=0) == 0):
        if valid.any():
            results[0, series] = checked(*(each[series, valid] for each in columns))
        if valid.sum() > 1 and np.isfinite(results[0, series]):
            results[1, series] = _error(checked, [each[series, valid] for each in columns])
    return results[0], results[1]


def _further_arguments(function: Callable[..., Any]) -> list[str]:
    """One that has a default is the function's own setting, whatever its name."""
    try:
        arguments = list(inspect.signature(function).parameters.values())[2:]
    except ValueError:  # some functions in C have none
        return []
    required = [each.name for each in arguments if each.default is each.empty]
    return [name for name in required if name in ("std_error", "lower", "upper")]


def _error(function: Callable[..., float], columns: list[np.ndarray]) -> float:
    count = len(columns[0])
    rng, size = np.random.default_rng(0), min(count, _LARGEST_RESAMPLE)
    resamples = (rng.integers(count, size=size) for _ in range(_RESAMPLES))
    with warnings.catch_warnings(action="ignore"):  # any warning was given for the whole sample
        values = [function(*(each[rows] for each in columns)) for rows in resamples]
    return float(np.std(values, ddof=1) * np.sqrt(size / count))
