"""The arguments of `summarize` that add dimensions or measures, checked."""

import warnings
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import xarray as xr

from mcsim.analysis.labels import positions
from mcsim.model import SettingError
from mcsim.model.layout import ASKED, is_reserved
from mcsim.model.settings.coercion import Fraction, coerce

_ADDED_ON_REQUEST = ("level", "probability", "quantile", "size_adjusted_power", "critical_p_value")


def fractions(argument: str, values: Any, dimension: str) -> xr.DataArray:
    """Levels or probabilities: without a dimension for one number, and with it for a list."""
    listed = coerce(argument, values, tuple[Fraction, ...])
    if not listed or len(set(listed)) < len(listed):
        raise SettingError(f"{argument} must list distinct numbers, but it is {values!r}.")
    if argument == "level" and min(listed) < 0.5:
        advice = f"For a test of size {min(listed):g}, set level={1 - min(listed):g}."
        warnings.warn(f"level is the coverage of an interval. {advice}", stacklevel=3)
    if np.ndim(values) == 0:
        return xr.DataArray(listed[0])
    return xr.DataArray(list(listed), {dimension: (dimension, list(listed), {ASKED: argument})})


def nulls(draws: xr.Dataset, null: Any) -> xr.DataArray:
    """The hypothesised value of each parameter."""
    if not isinstance(null, Mapping):
        return xr.DataArray(coerce("null_value", null, float))
    parameters = draws["parameter"].values.tolist() if "parameter" in draws.dims else []
    values = np.zeros(len(parameters))
    for name, given in null.items():
        places = positions("parameter", parameters, name)
        numbers = coerce(
            "null_value", np.ravel(given) if np.ndim(given) else given, tuple[float, ...]
        )
        if len(numbers) not in (1, len(places)):
            raise SettingError(
                f"null_value has {len(numbers)} values for {name}, not {len(places)}."
            )
        values[places] = numbers
    return xr.DataArray(values, {"parameter": parameters})


def own_measures(draws: xr.Dataset, measures: Any) -> dict[str, Callable[..., Any]]:
    """The user's functions, under names that nothing else has."""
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
