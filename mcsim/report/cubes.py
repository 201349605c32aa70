"""Picking variables and labels out of a cube, for tables and plots alike."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import xarray as xr

from mcsim.analysis.summary import summarize
from mcsim.model import SettingError
from mcsim.model.errors import unknown
from mcsim.model.layout import GRID_PREFIX, RESULT_DIMENSIONS

Selection = Mapping[str, Any] | None


def label_text(label: Any) -> str:
    """A label as it is printed."""
    return f"{label:.10g}" if isinstance(label, float | np.floating) else str(label)


def selected(cube: xr.Dataset, select: Selection) -> xr.Dataset:
    """The cube at some labels, which may be given as text. No dimension is dropped."""
    for dimension, wanted in (select or {}).items():
        if dimension not in cube.dims:
            raise SettingError(unknown("dimension", dimension, cube.dims))
        held = cube[dimension].values.tolist()
        wanted = [wanted] if np.ndim(wanted) == 0 else wanted
        cube = cube.isel({dimension: [_position(dimension, held, label) for label in wanted]})
    return cube


def _position(dimension: str, held: list[Any], wanted: Any) -> int:
    for position, label in enumerate(held):
        if label == wanted or str(label) == str(wanted):
            return position
    try:
        return [float(label) for label in held].index(float(wanted))
    except ValueError:
        raise SettingError(unknown(dimension, wanted, held)) from None


def as_summary(cube: xr.Dataset, select: Selection = None) -> xr.Dataset:
    """A summary, made from the cube if that holds draws."""
    return selected(summarize(cube) if "replication" in cube.dims else cube, select)


def variable(summary: xr.Dataset, name: str) -> xr.DataArray:
    """A variable, or an error with the closest names."""
    if name not in summary.data_vars:
        valid = [each for each in map(str, summary.data_vars) if not each.endswith("_mcse")]
        raise SettingError(unknown("measure", name, valid))
    return summary[name]


def swept_dimensions(cube: xr.Dataset | xr.DataArray) -> list[str]:
    """The dimensions that are settings of the study."""
    fixed = (*RESULT_DIMENSIONS, "estimator", "replication")
    return [
        name
        for name in map(str, cube.dims)
        if name not in fixed and not name.startswith(GRID_PREFIX)
    ]


def warnings_of(cube: xr.Dataset) -> list[str]:
    """What every table and figure of this cube has to say."""
    notes = [str(cube.attrs["caveat"])] if cube.attrs.get("caveat") else []
    notes += [f"Warning: {text}" for text in str(cube.attrs.get("warnings", "")).splitlines()]
    if not cube.attrs.get("finished", 1):
        notes.append("This run is unfinished: it shows only the replications done so far.")
    return notes
