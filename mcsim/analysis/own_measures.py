"""A measure of the user's own, with its Monte Carlo error by the bootstrap."""

import warnings
from collections.abc import Callable
from typing import Any

import numpy as np

from mcsim.analysis.statistics import Measured
from mcsim.model import SettingError

_RESAMPLES = 200
_LARGEST_RESAMPLE = 20_000  # beyond it, the error is scaled by the root of the count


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
    with warnings.catch_warnings(action="ignore"):  # the sample itself has given them
        values = [function(estimates[rows], truths[rows]) for rows in resamples]
    return float(np.std(values, ddof=1) * np.sqrt(size / len(estimates)))
