"""The power of tests at the critical values that give them their nominal size."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import xarray as xr
from scipy import special

from mcsim.analysis import requests
from mcsim.analysis import statistics as stats
from mcsim.analysis.checks import check_draws
from mcsim.analysis.labels import in_cell, making_room, one_label_each, selected, setting_of
from mcsim.analysis.outcomes import status_counts
from mcsim.model import DataError, SettingError, Status
from mcsim.model.dimensions.joint import indexed
from mcsim.model.dimensions.paths import axis_coordinates
from mcsim.model.layout import RESULT_DIMENSIONS
from mcsim.model.validity import screened

_NAME = "size_adjusted_power"


def size_adjusted_power(
    draws: xr.Dataset, *, null: Mapping[str, Any], level: float | Sequence[float] = 0.95
) -> xr.Dataset:
    """Each test's power at the critical value that it has in the cell where the null holds.

    The tests are the estimators' p-values, and for each parameter with a standard error the
    two-sided Wald test that it has the true value of that cell.

    Args:
        draws: What `mcsim.run` or `mcsim.load` returned.
        null: The swept settings at which the null holds, as in `{"slope": 0.0}`. Each value of
            the other settings gets its own critical value.
        level: One minus the size, or a list of such levels.

    Returns:
        `size_adjusted_power` with its `_mcse` and `_count`, and `critical_p_value`, by `test`.
    """
    check_draws(draws)
    levels = requests.fractions("level", level, "level")
    draws = screened(making_room(indexed(draws), *map(str, levels.dims)))
    counts = status_counts(draws["status"]) if "status" in draws else {}
    attributes = draws.attrs | ({} if levels.ndim else {"level": levels.item()})
    return xr.Dataset(adjusted(draws, null, levels) | counts, attrs=attributes)


def adjusted(draws: xr.Dataset, null: Any, levels: xr.DataArray) -> dict[str, xr.DataArray]:
    """The variables of `size_adjusted_power`, from draws that have been screened."""
    if not isinstance(null, Mapping) or not null:
        raise SettingError("Name the cell of the null hypothesis, as in {'slope': 0.0}.")
    if wrong := [name for name in null if name in (*RESULT_DIMENSIONS, "replication")]:
        raise SettingError(
            f"The cell of the null is named by swept settings, and {wrong[0]} is none."
        )

    cell = selected(draws, null)
    held = {name: cell[name].values.tolist() for name in (setting_of(x, draws) for x in null)}
    if any(len(set(each)) != 1 for each in held.values()):
        raise SettingError(f"The null needs one label of each setting, but it is {null}.")
    labels = one_label_each(draws, {name: each[0] for name, each in held.items()}, "null")
    draws = draws.drop_vars(axis_coordinates(draws))
    truth = in_cell(draws["truth"].broadcast_like(draws["estimate"]), labels)
    p_values = _p_values(draws, truth)
    with np.errstate(all="ignore"):
        results = xr.apply_ufunc(
            power_against,
            p_values,
            in_cell(p_values, labels),
            1 - levels,
            input_core_dims=[["replication"], ["replication"], []],
            output_core_dims=[[]] * 4,
            vectorize=True,
            output_dtypes=[float, float, int, float],
        )
    names = _NAME, f"{_NAME}_mcse", f"{_NAME}_count", "critical_p_value"
    variables = {
        name: each.assign_coords(levels.coords) for name, each in zip(names, results, strict=True)
    }
    variables[_NAME].attrs = {"count": f"{_NAME}_count"}
    return variables


def _p_values(draws: xr.Dataset, hypothesis: xr.DataArray) -> xr.DataArray:
    tests = draws.get("p_value")
    if "std_error" in draws and "parameter" in draws.dims:
        distance = -abs(draws["estimate"] - hypothesis) / draws["std_error"]
        df = draws.get("df", xr.DataArray(np.nan))
        tail = xr.where(df.notnull(), special.stdtr(df, distance), special.ndtr(distance))
        wald = 2 * tail.transpose(*distance.dims).rename(parameter="test")
        if wald.notnull().any():
            wald = wald.dropna("test", how="all")
        if tests is None or wald.notnull().any():
            tests = wald if tests is None else _joined(tests, wald)
    if tests is None or not tests.size:
        raise DataError("Size-adjusted power needs p-values, or estimates with standard errors.")
    return tests.where(draws["status"] == Status.OK) if "status" in draws else tests


def _joined(own: xr.DataArray, wald: xr.DataArray) -> xr.DataArray:
    """Both kinds of tests. Where a name is in both, the estimator's own test is used."""
    names = list(dict.fromkeys([*own["test"].values.tolist(), *wald["test"].values.tolist()]))
    own, wald = own.reindex(test=names), wald.reindex(test=names)
    return own.where(own.notnull().any("replication"), wald)


def power_against(
    p: np.ndarray, p_null: np.ndarray, size: float
) -> tuple[float, float, int, float]:
    """The share of `p` below a quantile of `p_null`, its error and count, and that quantile."""
    count, null_count = int(stats.count(p)), int(stats.count(p_null))
    if not count or null_count * size < 1 - 1e-9:
        return np.nan, np.nan, count, np.nan
    ordered = np.sort(p_null)[:null_count]

    def critical(size: float) -> float:
        return float(ordered[max(int(np.ceil(size * null_count - 1e-9)), 1) - 1])

    def rejections(values: np.ndarray, size: float) -> np.ndarray:
        """At the critical value the test is randomised, so that ties too give the exact size."""
        cut = critical(size)
        share = (size * null_count - (ordered < cut).sum()) / (ordered == cut).sum()
        return np.where(np.isnan(values), np.nan, (values < cut) + share * (values == cut))

    # The critical value is an estimate too. Its error enters through the slope of power in size.
    # The two errors are combined by replication, since the cells may share their random numbers.
    window = min(2 * np.sqrt(size * (1 - size) / null_count), size / 2, (1 - size) / 2)
    slope = stats.mean(rejections(p, size + window) - rejections(p, size - window)) / (2 * window)
    own, under_null = (
        np.nan_to_num(stats.centered(rejections(each, size))) for each in (p, p_null)
    )
    error = np.linalg.norm(own / count - slope * under_null / null_count)
    power = float(stats.mean(rejections(p, size)))
    if power in (0, 1):
        error = max(error, stats.error_of_unanimity(count))
    return power, float(error), count, critical(size)
