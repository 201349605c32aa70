"""From a cube of draws to a cube of performance measures."""

import json
import numbers
from collections.abc import Hashable, Mapping
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from mcsim.analysis import measures
from mcsim.analysis import statistics as stats
from mcsim.model import DataError, SettingError, Status
from mcsim.model.coercion import coerce
from mcsim.model.errors import unknown
from mcsim.model.layout import AVERAGES, GRID_PREFIX, MEASURES, is_reserved
from mcsim.model.validity import rounding_of, screened

_BLOCK_ENTRIES = 2**20
_NOT_FITTED = (Status.NOT_RUN, Status.NOT_APPLICABLE)


def summarize(
    draws: xr.Dataset,
    *,
    level: float = 0.95,
    null_value: float | Mapping[str, float] = 0.0,
    reference: str | Mapping[str, Any] | None = None,
) -> xr.Dataset:
    """Every performance measure with its Monte Carlo standard error and its count.

    Args:
        draws: Any dataset with `estimate`, `truth` and a `replication` dimension.
        level: The level of Wald intervals; tests reject if p is at most one minus this.
        null_value: The value that `rejection_rate` tests, for all parameters or by parameter.
        reference: The estimator that paired measures compare with, by default the first.
            A mapping such as `{"method": "CC"}` selects along any other dimension.
    """
    _check(draws, level)
    draws = screened(draws)
    ok = draws["status"] == Status.OK if "status" in draws else xr.DataArray(True)
    with np.errstate(all="ignore"):
        cube = _parameter_measures(draws, ok, level, null_value, reference)
        for variable in AVERAGES.keys() & draws.data_vars.keys():
            cube |= _averaged(draws[variable], ok, level)
    if {"rejected", "lower", "upper"} <= draws.keys():
        cube["n_cut_off"] = _cut_off(draws, ok).transpose(*cube["n_valid"].dims)
    if "status" in draws:
        cube |= _status_counts(draws["status"])
    summary = xr.Dataset(dict(sorted(cube.items())), attrs={**draws.attrs, "level": level})
    for name in MEASURES:
        count = next((n for n, names in measures.COUNTS.items() if name in names), "n_valid")
        summary[name].attrs["count"] = count
    return summary


def _check(draws: xr.Dataset, level: float) -> None:
    if not isinstance(draws, xr.Dataset):
        raise DataError(f"summarize takes an xarray Dataset, not a {type(draws).__name__}.")
    for name in ("estimate", "truth"):
        if name not in draws:
            raise DataError(f"The draws have no variable {name!r}; they have {list(draws)}.")
    if not draws["estimate"].sizes.get("replication"):
        raise DataError("`estimate` needs a dimension named 'replication' that is not empty.")
    if "status" in draws and (
        draws["status"].dtype.kind not in "iuf" or "replication" not in draws["status"].dims
    ):
        raise DataError("`status` must hold a number for each replication, with 0 for success.")
    if not isinstance(level, numbers.Real) or not 0 < level < 1:
        raise SettingError(f"level must be strictly between 0 and 1, but it is {level!r}.")
    for name in map(str, draws["estimate"].coords.keys() | draws["estimate"].sizes.keys()):
        if is_reserved(name) and name.removesuffix("_mcse") in MEASURES:
            raise DataError(f"The dimension {name!r} has the name of a measure. Rename it.")


def _parameter_measures(
    draws: xr.Dataset, ok: xr.DataArray, level: float, null: Any, reference: Any
) -> dict[str, xr.DataArray]:
    absent = xr.DataArray(np.nan)
    fields = ("estimate", "truth", "std_error", "lower", "upper", "df", "covered")
    inputs = {name: draws.get(name, absent) for name in fields}
    inputs |= {"ok": ok, "null": _nulls(draws, null)}
    selection = _reference(draws, reference)
    for name in ("estimate", "truth", "ok"):
        own = {key: label for key, label in selection.items() if key in inputs[name].dims}
        inputs[f"reference_{name}"] = inputs[name].sel(own, drop=True) if selection else absent

    sizes = {name: size for array in inputs.values() for name, size in array.sizes.items()}
    replications = sizes.pop("replication")
    shape = tuple(sizes.values())
    # Views, so that a constant truth or an absent variable takes no memory.
    views = {
        name: array.variable.set_dims({**sizes, "replication": replications}).values[None]
        for name, array in inputs.items()
    }
    total, step = int(np.prod(shape)), max(1, _BLOCK_ENTRIES // replications)
    parts = []
    for start in range(0, max(total, 1), step):
        flat = np.arange(start, min(start + step, total))
        index = np.unravel_index(flat, (1, *shape)) if total else None
        taken = {name: _take(view, index) for name, view in views.items()}
        parts.append(measures.measure(_block(taken), level))
    coords = {name: value for name, value in draws.coords.items() if set(value.dims) <= set(sizes)}
    return {
        name: xr.DataArray(
            np.concatenate([p[name] for p in parts]).reshape(shape), coords, [*sizes]
        )
        for name in parts[0]
    }


def _take(view: np.ndarray, index: tuple[np.ndarray, ...] | None) -> np.ndarray:
    if index is None:
        return view.reshape(0, view.shape[-1])
    if len(index[0]) == 1:
        return view[tuple(int(position[0]) for position in index)][None]
    return view[index]


def _block(taken: dict[str, np.ndarray]) -> measures.Block:
    def kept(values: np.ndarray, where: np.ndarray) -> np.ndarray:
        if np.isnan(values).all():
            return np.broadcast_to(np.nan, values.shape)
        return values.astype(float, copy=False) if where.all() else np.where(where, values, np.nan)

    ok, std_error = taken["ok"], taken["std_error"]
    estimated = ok & np.isfinite(taken["estimate"])
    reference = taken["reference_estimate"] - taken["reference_truth"]
    return measures.Block(
        estimate=kept(taken["estimate"], estimated),
        truth=taken["truth"].astype(float, copy=False),
        std_error=kept(std_error, estimated & np.isfinite(std_error)),
        lower=kept(taken["lower"], ok),
        upper=kept(taken["upper"], ok),
        df=taken["df"],
        covered=kept(taken["covered"], ok),
        reference_error=kept(reference, (taken["reference_ok"] == 1) & np.isfinite(reference)),
        null=taken["null"],
    )


def _nulls(draws: xr.Dataset, null: Any) -> xr.DataArray:
    if not isinstance(null, Mapping):
        return xr.DataArray(coerce("null_value", null, float))
    parameters = draws["parameter"].values.tolist() if "parameter" in draws.dims else []
    for name in null.keys() - set(parameters):
        raise SettingError(unknown("parameter", name, parameters))
    values = [coerce("null_value", null.get(name, 0.0), float) for name in parameters]
    return xr.DataArray(values, {"parameter": parameters})


def _reference(draws: xr.Dataset, reference: Any) -> dict[Hashable, Any]:
    if reference is None:
        return {"estimator": draws["estimator"].values[0]} if "estimator" in draws.dims else {}
    selection = dict(reference) if isinstance(reference, Mapping) else {"estimator": reference}
    for dimension, label in selection.items():
        if dimension not in draws.dims:
            raise SettingError(unknown("dimension", dimension, draws.dims))
        if label not in draws[dimension].values:
            raise SettingError(unknown(f"reference {dimension}", label, draws[dimension].values))
    return selection


def _averaged(variable: xr.DataArray, ok: xr.DataArray, level: float) -> dict[str, xr.DataArray]:
    """The average of a further variable over the fits that succeeded."""

    def reduce(values: np.ndarray, succeeded: np.ndarray) -> tuple[np.ndarray, ...]:
        values = np.where(succeeded, values, np.nan)
        if variable.name == "p_value":
            slack = np.minimum(rounding_of(values), 1e-3 * (1 - level))
            values = stats.indicator(values <= 1 - level + slack, values)
        binary = variable.name in ("p_value", "rejected", "warned")
        return *(stats.share(values) if binary else stats.average(values)), stats.count(values)

    inputs = [["replication"], ["replication"] if ok.ndim else []]
    results = xr.apply_ufunc(
        reduce, variable, ok, input_core_dims=inputs, output_core_dims=[[]] * 3
    )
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


def _status_counts(status: xr.DataArray) -> dict[str, xr.DataArray]:
    known = status.attrs.get("flag_values", list(Status))
    outcomes = [
        code
        for code in Status
        if code != Status.NOT_RUN and (code in known or (status == code).any())
    ]
    counts = [(status == code).sum("replication", keep_attrs=False) for code in outcomes]
    fitted = (status.notnull() & ~status.isin(_NOT_FITTED)).sum("replication", keep_attrs=False)
    names = xr.Variable("outcome", [code.name.lower() for code in outcomes])
    return {
        "n_run": fitted,
        "n_failed": fitted - counts[0],
        "status_count": xr.concat(counts, names).transpose(..., "outcome"),
    }


def failures(draws: xr.Dataset) -> pd.DataFrame:
    """A row for each fit that failed: its cell, estimator, replication, status and any message."""
    status = screened(draws)["status"]
    failed = np.nonzero((status.notnull() & ~status.isin([Status.OK, *_NOT_FITTED])).values)
    columns = {name: status[name].values[at] for name, at in zip(status.dims, failed, strict=True)}
    known = {code.value: code.label for code in Status}
    labels = [known.get(code, f"code {code}") for code in status.values[failed].tolist()]
    messages = [""] * len(labels)
    if "message" in draws.data_vars:
        texts = json.loads(draws["message"].attrs.get("texts", "[]"))
        codes = draws["message"].transpose(*status.dims).values[failed].tolist()
        messages = [texts[int(code)] if texts else "" for code in codes]
    return pd.DataFrame(
        {**columns, "status": labels}
        | ({} if "message" in columns else {"message": pd.array(messages, "string")})
    )
