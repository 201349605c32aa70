"""A bootstrap's rejection rate and coverage, from one resample a replication.

Giacomini, Politis and White (2013) pool the resampled statistics of a cell, and take the critical
value from those.
"""

import numpy as np
import xarray as xr

from mcsim.analysis import statistics as stats
from mcsim.analysis.power import power_against

_ERRORS = ("std_error", "resampled_std_error")


def warp_speed_measures(
    draws: xr.Dataset, ok: xr.DataArray, levels: xr.DataArray
) -> dict[str, xr.DataArray]:
    """Those that the draws allow, each with its `_mcse` and `_count`."""
    found: dict[str, xr.DataArray] = {}
    if {"test_statistic", "resampled_statistic"} <= draws.keys():
        own, again = (draws[name].where(ok) for name in ("test_statistic", "resampled_statistic"))
        found |= _measured("warp_speed_rejection_rate", own, again, levels)
    if "resampled_estimate" in draws:
        # Where both have standard errors, the interval is that of the bootstrap t.
        own, resampled = (draws.get(x, xr.DataArray(np.nan)) for x in _ERRORS)
        is_studentized = (own + resampled + draws["estimate"]).notnull().any("replication")
        root = abs(draws["estimate"] - draws["truth"]) / own.where(is_studentized, 1.0)
        again = abs(draws["resampled_estimate"] - draws["estimate"])
        again = again / resampled.where(is_studentized, 1.0)
        found |= _measured("warp_speed_coverage", root.where(ok), again.where(ok), levels)
        found["warp_speed_coverage"].values[...] = 1 - found["warp_speed_coverage"].values
    return found


def _measured(
    name: str, statistic: xr.DataArray, resampled: xr.DataArray, levels: xr.DataArray
) -> dict[str, xr.DataArray]:
    """The share of statistics beyond the critical value. Its error allows for that value's own."""

    def rate(own: np.ndarray, again: np.ndarray, size: float) -> tuple[float, float, int]:
        value, error, count, _ = power_against(-own, -again, size)
        return value, error, min(count, int(stats.count(again)))

    results = xr.apply_ufunc(
        rate,
        statistic,
        resampled,
        1 - levels,
        input_core_dims=[["replication"], ["replication"], []],
        output_core_dims=[[]] * 3,
        vectorize=True,
        output_dtypes=[float, float, int],
    )
    value, error, count = (each.drop_attrs(deep=False) for each in results)
    value.attrs = {"count": f"{name}_count"}
    return {name: value, f"{name}_mcse": error, f"{name}_count": count}
