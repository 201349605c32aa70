"""Draws and summaries as long data frames."""

from collections.abc import Hashable, Iterator, Sequence

import numpy as np
import pandas as pd
import xarray as xr

from mcsim.analysis.labels import making_room
from mcsim.analysis.outcomes import NOT_FITTED, status_labels
from mcsim.model import DataError, SettingError
from mcsim.model.dimensions.joint import as_plain, indexed, labels_along
from mcsim.model.errors import unknown
from mcsim.model.layout import SAMPLE_CHECKSUM
from mcsim.model.validity import screened

_ONLY_WHEN_ASKED = ("rejected", "message", SAMPLE_CHECKSUM)
_ABOUT_OTHERS = ("heavy_tailed", "own_interval", "status_count")


def tidy(cube: xr.Dataset, variables: Sequence[str] | str | None = None) -> pd.DataFrame:
    """A long data frame, with a column for each dimension and for each setting of a variant.

    Draws give a row for each fit and parameter, failed fits included. P-values, diagnostics and
    scores become columns such as `p_value[J]`. A summary gives a row for each value of a
    measure, with the columns `measure`, `value`, `mcse` and `count`.

    Args:
        cube: Draws or a summary.
        variables: Keep only these. For draws the first one sets the rows, so `"p_value"` gives a
            row for each fit and test.
    """
    if not isinstance(cube, xr.Dataset):
        raise DataError(f"tidy takes draws or a summary, not a {type(cube).__name__}.")
    names = [variables] if isinstance(variables, str) else list(variables or ())
    if missing := [name for name in names if name not in cube.data_vars]:
        raise SettingError(unknown("variable", missing[0], cube.data_vars))
    cube = indexed(cube)
    if "replication" in cube.dims:
        return _of_draws(screened(cube), names)
    cube = making_room(cube, "value", "mcse", "count")
    return _of_summary(cube, names or list(_measures(cube)))


def _measures(summary: xr.Dataset) -> Iterator[str]:
    counts = {each.attrs.get("count") for each in summary.values()}
    for name in map(str, summary):
        if not name.endswith("_mcse") and name not in (*counts, *_ABOUT_OTHERS):
            yield name


def _rows(cube: xr.Dataset, kept: xr.DataArray) -> pd.DataFrame:
    """A row for each kept entry. `to_dataframe` would also make those of a cube's many holes."""
    places = dict(zip(kept.dims, np.nonzero(kept.values), strict=True)) if kept.ndim else {}
    picked = as_plain(cube).isel(
        {name: xr.Variable("_row", at) for name, at in places.items()}, missing_dims="ignore"
    )
    columns: dict[Hashable, np.ndarray] = {
        name: labels[at]
        for dimension, at in places.items()
        for name, labels in labels_along(kept, dimension).items()
    }
    columns |= {name: each.values for name, each in picked.coords.items() if name not in columns}
    columns |= {name: each.values for name, each in picked.items()}
    return pd.DataFrame(
        {name: each if each.ndim else each.item() for name, each in columns.items()},
        index=range(int(kept.sum())),
    )


def _of_summary(summary: xr.Dataset, names: Sequence[str]) -> pd.DataFrame:
    frames = []
    for name in names:
        values = summary[name]
        parts = {
            "measure": name,
            "value": values.astype(float),
            "mcse": summary.get(f"{name}_mcse", np.nan),
            "count": summary.get(values.attrs.get("count"), np.nan),
        }
        frames.append(_rows(xr.Dataset(parts), values.notnull()))
    frame = pd.concat([each for each in frames if len(each)] or frames, ignore_index=True)
    last = ["measure", "value", "mcse", "count"]
    return frame[[*frame.columns.drop(last), *last]].astype({"count": "Int64"})


def _of_draws(draws: xr.Dataset, names: Sequence[str]) -> pd.DataFrame:
    if not names:
        names = [str(name) for name in draws if name not in _ONLY_WHEN_ASKED]
        names = [name for name in names if draws[name].notnull().any()]
    names = list(dict.fromkeys([*names, *(["status"] if "status" in draws else [])]))
    leading = next((name for name in names if name != "status"), "status")
    dimensions, columns = draws[leading].dims, {}
    for name in names:
        others = [each for each in draws[name].dims if each not in dimensions]
        for index in np.ndindex(*(draws.sizes[each] for each in others)):
            part = draws[name].isel(dict(zip(others, index, strict=True)))
            labels = ",".join(str(part[each].item()) for each in others)
            columns[f"{name}[{labels}]" if others else name] = part.drop_vars(
                [each for each in part.coords if set(draws[each].dims) & set(others)]
            )
    if "status" not in draws:
        return _rows(xr.Dataset(columns), xr.ones_like(draws[leading], bool))

    # An estimator gets a row for each label that it reports, or one blank row if it reports none.
    within = [each for each in dimensions if each not in draws["status"].dims]
    reported = xr.zeros_like(draws[leading].isel(replication=0, drop=True), bool)
    for part in (each for each in columns.values() if each.dims == dimensions):
        reported = reported | part.notnull().any("replication")
    blank = ~reported.any(within)
    for each in within:
        blank = blank & xr.DataArray(np.arange(draws.sizes[each]) == 0, dims=[each])
    kept = ((reported | blank) & ~draws["status"].isin(NOT_FITTED)).transpose(*dimensions)
    frame = _rows(xr.Dataset(columns | {"_blank": blank}), kept)
    frame.loc[frame.pop("_blank"), within] = None
    return frame.assign(status=status_labels(frame["status"].to_numpy()))
