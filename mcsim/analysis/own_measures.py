"""A measure of the user's own, with its Monte Carlo error by the bootstrap."""

import warnings
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import xarray as xr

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


def measure(name: str, function: Callable[..., Any], estimate: Any, truth: Any) -> Measured:
    """The value and the error of each series. `estimate` is NaN where a fit does not count."""

    def checked(estimates: np.ndarray, truths: np.ndarray) -> float:
        try:
            value = function(estimates, truths)
        except Exception as error:
            raise SettingError(
                f"The measure {name!r} raised {type(error).__name__}: {error}. It is called as "
                "f(estimate, truth), with two NumPy vectors."
            ) from error
        if np.size(value) != 1 or np.asarray(value).dtype.kind not in "fiub":
            raise SettingError(f"The measure {name!r} must return one number, not {value!r:.80}.")
        return float(np.asarray(value).item())

    results = np.full((2, len(estimate)), np.nan)
    for series, valid in enumerate(~np.isnan(estimate)):
        if valid.any():
            results[0, series] = checked(estimate[series, valid], truth[series, valid])
        if valid.sum() > 1 and np.isfinite(results[0, series]):
            results[1, series] = _error(checked, estimate[series, valid], truth[series, valid])
    return results[0], results[1]


def _error(function: Callable[..., float], estimates: np.ndarray, truths: np.ndarray) -> float:
    rng, size = np.random.default_rng(0), min(len(estimates), _LARGEST_RESAMPLE)
    resamples = (rng.integers(len(estimates), size=size) for _ in range(_RESAMPLES))
    with warnings.catch_warnings(action="ignore"):  # any warning was given for the whole sample
        values = [function(estimates[rows], truths[rows]) for rows in resamples]
    return float(np.std(values, ddof=1) * np.sqrt(size / len(estimates)))
