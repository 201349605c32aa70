"""Check the levels, probabilities and null values that `summarize` is asked for."""

import warnings
from collections.abc import Mapping
from typing import Any

import numpy as np
import xarray as xr

from mcsim.analysis.labels import positions
from mcsim.model import SettingError
from mcsim.model.layout import ASKED
from mcsim.model.settings.coercion import Fraction, coerce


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
