"""From a cube of draws to a cube of performance measures."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
import xarray as xr

from mcsim.analysis import own_measures, power, requests
from mcsim.analysis import statistics as stats
from mcsim.analysis.checks import check_draws
from mcsim.analysis.labels import in_cell, making_room, one_label_each
from mcsim.analysis.measures import BY_LEVEL, COUNTS, ValidDraws, measure
from mcsim.analysis.outcomes import status_counts
from mcsim.analysis.simultaneous import simultaneous_coverage
from mcsim.analysis.warp_speed import warp_speed_measures
from mcsim.model import Status
from mcsim.model.dimensions.joint import indexed
from mcsim.model.dimensions.paths import axis_coordinates
from mcsim.model.flags import FLAGS
from mcsim.model.layout import ASKED, AVERAGES, GRID_PREFIX, MEASURES
from mcsim.model.validity import rounding_of, screened

_BLOCK_ENTRIES = 2**17
_ABSENT = xr.DataArray(np.nan)


def summarize(
    draws: xr.Dataset,
    *,
    level: float | Sequence[float] = 0.95,
    null_value: float | Mapping[str, Any] = 0.0,
    reference: str | Mapping[str, Any] | None = None,
    quantiles: Sequence[float] = (),
    measures: Mapping[str, Callable[..., float]] | None = None,
    size_adjusted_at: Mapping[str, Any] | None = None,
) -> xr.Dataset:
    """Every performance measure with its Monte Carlo standard error and its count.

    Args:
        draws: Any dataset with `estimate`, `truth` and a `replication` dimension.
        level: The level of Wald intervals; tests reject if p is at most one minus this. A list
            adds the dimension `level`.
        null_value: The value that `rejection_rate` tests, for all parameters or by parameter.
        reference: The estimator that paired measures compare with, by default the first.
            A mapping such as `{"method": "CC"}` selects along any other dimension.
        quantiles: Adds `quantile`, of the estimates, over the dimension `probability`.
        measures: Your own, by name: `f(estimate, truth)` gets a cell's valid replications.
            It may take `std_error`, `lower` and `upper` too.
        size_adjusted_at: Adds what `size_adjusted_power` gives with this as its `null`.
    """
    check_draws(draws)
    draws = indexed(draws)
    levels = requests.fractions("level", level, "level")
    axes = dict.fromkeys(BY_LEVEL, levels)
    if quantiles is not None and np.size(quantiles):
        axes["quantile"] = requests.fractions(
            "quantiles", np.ravel(quantiles).tolist(), "probability"
        )
    draws = screened(making_room(draws, *{str(d) for each in axes.values() for d in each.dims}))
    if "quantile" in axes:
        draws = making_room(draws, "quantile")
    if axis_coordinates(draws):
        draws = making_room(draws, "path")
    own = own_measures.validated(draws, {} if measures is None else measures)
    ok = draws["status"] == Status.OK if "status" in draws else xr.DataArray(True)
    with np.errstate(all="ignore"):
        cube = _parameter_measures(draws, ok, null_value, reference, axes, own)
        for variable in AVERAGES.keys() & draws.data_vars.keys():
            cube |= _averaged(draws[variable], ok, levels)
        cube |= warp_speed_measures(draws, ok, levels)
        cube |= simultaneous_coverage(draws, _inputs(draws, ok, 0.0), levels)
    cube |= _flag_rates(cube)
    if {"rejected", "lower", "upper"} <= draws.keys():
        cube["n_cut_off"] = _cut_off(draws, ok).transpose(*cube["n_valid"].dims)
    if "status" in draws:
        cube |= status_counts(draws["status"])
    if size_adjusted_at is not None:
        cube = _with_more_tests(cube, power.adjusted(draws, size_adjusted_at, levels))
    for name in cube.keys() & {*MEASURES, *axes, *own}:
        count = next((count for count, names in COUNTS.items() if name in names), "n_valid")
        cube[name].attrs = {"count": count} | ({ASKED: "measures"} if name in own else {})
    against = ", ".join(map(str, reference_of(draws, reference).values()))
    for name in COUNTS["n_paired"]:
        cube[name].attrs["reference"] = against
    attributes = draws.attrs | ({} if levels.ndim else {"level": levels.item()})
    return xr.Dataset(dict(sorted(cube.items())), attrs=attributes)


def _flag_rates(cube: dict[str, xr.DataArray]) -> dict[str, xr.DataArray]:
    """The share of the successful fits that each flag marks."""
    means = cube.get("mean_diagnostic")
    held = means["diagnostic"].values if means is not None and "diagnostic" in means.dims else ()
    rates = {}
    for flag in FLAGS.keys() & set(held):
        rate, error, count = (
            cube[f"mean_diagnostic{suffix}"].sel(diagnostic=flag, drop=True).drop_attrs(deep=False)
            for suffix in ("", "_mcse", "_count")
        )
        rates[f"{flag}_rate"] = rate
        rates[f"{flag}_rate_mcse"] = error.where(
            ~rate.isin([0, 1]), stats.error_of_unanimity(count)
        )
    return rates


def _with_more_tests(
    cube: dict[str, xr.DataArray], added: dict[str, xr.DataArray]
) -> dict[str, xr.DataArray]:
    """Add the size-adjusted power. It covers the Wald tests too, so the `test` axis grows."""
    tests = next(iter(added.values()))["test"].values
    return added | {
        name: values.reindex(test=tests, fill_value=0 if name.endswith("_count") else np.nan)
        if "test" in values.dims
        else values
        for name, values in cube.items()
    }


def _parameter_measures(
    draws: xr.Dataset,
    ok: xr.DataArray,
    null: Any,
    reference: Any,
    axes: Mapping[str, xr.DataArray],
    functions: Mapping[str, Callable[..., Any]],
) -> dict[str, xr.DataArray]:
    """The measures of the parameters. `axes` has the levels or probabilities that some need."""
    inputs, selection = _inputs(draws, ok, null), reference_of(draws, reference)
    others = {
        name: in_cell(each, selection, False if name == "ok" else np.nan) if selection else _ABSENT
        for name, each in inputs.items()
    }
    sizes = {name: size for array in inputs.values() for name, size in array.sizes.items()}
    replications = sizes.pop("replication")
    shape = tuple(sizes.values())
    # Views, so that a constant truth or an absent variable takes no memory.
    views = [
        {
            name: array.variable.set_dims({**sizes, "replication": replications}).values[None]
            for name, array in arrays.items()
        }
        for arrays in (inputs, others)
    ]
    total, step = int(np.prod(shape)), max(1, _BLOCK_ENTRIES // replications)
    parts, probabilities = [], axes["quantile"].values.tolist() if "quantile" in axes else []
    for start in range(0, max(total, 1), step):
        flat = np.arange(start, min(start + step, total))
        index = np.unravel_index(flat, (1, *shape)) if total else None
        block, other = (
            ValidDraws.of({k: _take(x, index) for k, x in own.items()}) for own in views
        )
        parts.append(part := measure(block, other, axes["coverage"].values, probabilities))
        for name, function in functions.items():
            results = own_measures.measure(name, function, block, axes["coverage"].values)
            part[name], part[f"{name}_mcse"] = results
    coords = draws.drop_dims(draws.sizes.keys() - sizes.keys()).coords

    def joined(name: str) -> xr.DataArray:
        axis = axes.get(name.removesuffix("_mcse"), _ABSENT)
        values = np.concatenate([part[name] for part in parts]).reshape((*shape, *axis.shape))
        return xr.DataArray(values, coords.assign(axis.coords), [*sizes, *axis.dims])

    return {name: joined(name) for name in parts[0]}


def _inputs(draws: xr.Dataset, ok: xr.DataArray, null: Any) -> dict[str, xr.DataArray]:
    """What `ValidDraws` are made of."""
    fields = ("estimate", "truth", "std_error", "lower", "upper", "df", "covered")
    inputs = {name: draws.get(name, _ABSENT) for name in fields}
    return inputs | {"ok": ok, "null": requests.nulls(draws, null)}


def _take(view: np.ndarray, index: tuple[np.ndarray, ...] | None) -> np.ndarray:
    if index is None:
        return view.reshape(0, view.shape[-1])
    if len(index[0]) == 1:  # a long series, which plain indices do not copy
        return view[tuple(int(position[0]) for position in index)][None]
    return view[index]


def reference_of(draws: xr.Dataset, reference: Any) -> dict[str, Any]:
    """The labels of the draws that paired measures compare with."""
    if reference is None:
        return {"estimator": draws["estimator"].values[0]} if "estimator" in draws.dims else {}
    given = reference if isinstance(reference, Mapping) else {"estimator": reference}
    return one_label_each(draws, given, "reference")


def _averaged(
    variable: xr.DataArray, ok: xr.DataArray, levels: xr.DataArray
) -> dict[str, xr.DataArray]:
    """The average of a further variable over the fits that succeeded."""

    def reduce(values: np.ndarray, succeeded: np.ndarray, level: float) -> tuple[np.ndarray, ...]:
        values = np.where(succeeded, values, np.nan)
        if variable.name == "p_value":
            slack = np.minimum(rounding_of(values), 1e-3 * (1 - level))
            values = stats.indicator(values <= 1 - level + slack, values)
        binary = variable.name in ("p_value", "rejected", "warned")
        return *(stats.share(values) if binary else stats.average(values)), stats.count(values)

    def at(level: float) -> list[xr.DataArray]:
        inputs = [["replication"], ["replication"] if ok.ndim else [], []]
        return list(
            xr.apply_ufunc(
                reduce, variable, ok, level, input_core_dims=inputs, output_core_dims=[[]] * 3
            )
        )

    if variable.name == "p_value" and levels.ndim:
        *rates, counts = zip(*map(at, levels.values.tolist()), strict=True)
        stacked = (xr.concat(each, "level").transpose(..., "level") for each in rates)
        results = [*(each.assign_coords(levels.coords) for each in stacked), counts[0]]
    else:
        results = at(levels.values.flat[0])
    name = AVERAGES[str(variable.name)]
    results[0].attrs = {"count": f"{name}_count"}
    return dict(zip((name, f"{name}_mcse", f"{name}_count"), results, strict=True))


def _cut_off(draws: xr.Dataset, ok: xr.DataArray) -> xr.DataArray:
    """The sets whose projection ends at the edge of the grid, or lies off the grid."""
    rejected, counts = draws["rejected"], []
    grids = [str(name) for name in rejected.dims if str(name).startswith(GRID_PREFIX)]
    # The cube's axes join the grids of all estimators.
    on_grid = rejected.notnull().any("replication")
    for parameter in draws["parameter"].values.tolist():
        own = draws[[name for name in ("lower", "upper", "covered") if name in draws]]
        own = own.sel(parameter=parameter)
        cut = xr.zeros_like(own["lower"], bool)
        if (axis := f"{GRID_PREFIX}{parameter}") in grids:
            points = draws[axis].where(on_grid.any([name for name in grids if name != axis]))
            cut = (own["lower"] == points.fillna(np.inf).min(axis)) | (
                own["upper"] == points.fillna(-np.inf).max(axis)
            )
            cut |= own["lower"].isnull() & (own.get("covered", 0) == 1)
        counts.append((cut & ok).sum("replication"))
    return xr.concat(counts, "parameter")
