"""One entry of a summary, as searches and surfaces ask for it."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr

from mcsim.analysis.labels import selected
from mcsim.model import SettingError
from mcsim.model.errors import unknown
from mcsim.model.layout import AVERAGES

# The measures that are plain means, and so have no bias in few replications.
MEANS = (
    *("mean", "bias", "relative_bias", "mse", "mean_absolute_error", "mean_se", "mean_variance"),
    *("interval_length", "bias_difference", "mse_difference", *AVERAGES.values()),
)


def is_share(measure: str) -> bool:
    """Whether it is the share of the replications in which something happens."""
    return measure.endswith(("coverage", "rate", "surface")) and "warp_speed" not in measure


def variable_of(summary: xr.Dataset, measure: str, is_test: bool) -> str:
    """The variable that a name means. Without estimates, a rejection rate is that of a test."""
    if measure == "rejection_rate" and "test_rejection_rate" in summary:
        measure = "test_rejection_rate" if is_test or summary[measure].isnull().all() else measure
    if f"{measure}_mcse" not in summary:
        valid = [str(each) for each in summary if f"{each}_mcse" in summary]
        raise SettingError(unknown("measure", measure, valid))
    return measure


@dataclass(frozen=True)
class ChosenMeasure:
    """A measure, and the labels that leave one value of it in a cell."""

    measure: str
    select: Mapping[str, Any]

    def of(self, summary: xr.Dataset, *along: str) -> np.ndarray:
        """Its value, Monte Carlo error and count, each over these dimensions."""
        summary = selected(summary, self.select)
        name = variable_of(summary, self.measure, "test" in self.select)
        values = summary[name]
        has_value = values.notnull().any(along)
        if (reference := values.attrs.get("reference")) and values.sizes.get("estimator", 1) > 1:
            has_value &= values["estimator"] != reference
        places = np.argwhere(has_value.values)
        for dimension, found in zip(has_value.dims, places.T, strict=True):
            if len(labels := values[dimension].values[np.unique(found)].tolist()) > 1:
                raise SettingError(
                    f"{name} has a value for each {dimension} of {labels}. Select one, as in "
                    f"select={ ({dimension: labels[0]}) } or --select {dimension}={labels[0]}."
                )
        if not len(places):
            return np.full((3, *(summary.sizes[each] for each in along)), np.nan)
        cell = summary.isel(dict(zip(has_value.dims, places[0], strict=True)))
        names = name, f"{name}_mcse", values.attrs.get("count", "n_run")
        return np.array([cell[each].values for each in names], float)
