"""Picking variables and labels out of a cube, for tables and plots alike."""

from collections import Counter
from collections.abc import Iterable
from typing import Any

import numpy as np
import xarray as xr

from mcsim.analysis.labels import Selection, selected
from mcsim.analysis.summary import summarize
from mcsim.model import SettingError
from mcsim.model.errors import unknown
from mcsim.model.layout import ASKED, GRID_PREFIX, RESULT_DIMENSIONS


def label_texts(labels: Iterable[Any]) -> list[str]:
    """The labels of a dimension as they are printed: in full, where two would print alike."""
    values = [label.item() if isinstance(label, np.number) else label for label in labels]
    texts = [f"{value:.10g}" if isinstance(value, float) else str(value) for value in values]
    alike = Counter(texts)
    return [
        repr(value) if alike[text] > 1 and alike[text] > values.count(value) else text
        for value, text in zip(values, texts, strict=True)
    ]


def as_summary(cube: xr.Dataset, select: Selection = None) -> xr.Dataset:
    """A summary, made from the cube if that holds draws."""
    return selected(summarize(cube) if "replication" in cube.dims else cube, select)


def variable(summary: xr.Dataset, name: str) -> xr.DataArray:
    """A variable, or an error with the closest names."""
    if name not in summary.data_vars:
        valid = [each for each in map(str, summary.data_vars) if not each.endswith("_mcse")]
        raise SettingError(unknown("measure", name, valid))
    return summary[name]


def has_values(summary: xr.Dataset, name: str) -> bool:
    """Whether the summary has this variable, with at least one value."""
    return name in summary and bool(summary[name].notnull().any())


def status_counts(summary: xr.Dataset) -> dict[str, int]:
    """The number of fits with each status that occurs."""
    counts = summary["status_count"]
    totals = counts.sum([name for name in counts.dims if name != "outcome"]).to_series()
    return {str(name): count for name, count in totals.items() if count}


def swept_dimensions(cube: xr.Dataset | xr.DataArray) -> list[str]:
    """The dimensions that are settings of the study."""
    fixed = (*RESULT_DIMENSIONS, "estimator", "replication", *asked_dimensions(cube))
    return [
        name
        for name in map(str, cube.dims)
        if name not in fixed and not name.startswith(GRID_PREFIX)
    ]


def asked_dimensions(cube: xr.Dataset | xr.DataArray) -> list[str]:
    """The dimensions that an argument of `summarize` has added. A setting may have such a name."""
    return [str(name) for name in cube.dims if name in cube.coords and ASKED in cube[name].attrs]


def levels_of(cube: xr.Dataset | xr.DataArray) -> list[float]:
    """The levels of the summary's intervals and tests."""
    several = "level" in asked_dimensions(cube)
    return cube["level"].values.tolist() if several else [float(cube.attrs.get("level", 0.95))]


def warnings_of(cube: xr.Dataset) -> list[str]:
    """The caveat and the warnings that go under every table and figure of this cube."""
    notes = [str(cube.attrs["caveat"])] if cube.attrs.get("caveat") else []
    notes += [f"Warning: {text}" for text in str(cube.attrs.get("warnings", "")).splitlines()]
    if not cube.attrs.get("finished", 1):
        notes.append("This run is unfinished: it shows only the replications done so far.")
    return notes
