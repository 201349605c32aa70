"""Picking variables and labels out of a cube, for tables and plots alike."""

from collections import Counter
from collections.abc import Hashable, Iterable
from typing import Any

import numpy as np
import xarray as xr

from mcsim.analysis.labels import Selection, selected
from mcsim.analysis.summary import summarize
from mcsim.model import SettingError
from mcsim.model.dimensions.joint import joint_dimensions, labels_along
from mcsim.model.dimensions.paths import axis_coordinates, paths_along, place_of
from mcsim.model.errors import unknown
from mcsim.model.layout import ASKED, GRID_PREFIX, MEASURES, RESULT_DIMENSIONS, stem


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


def texts_along(cube: xr.Dataset | xr.DataArray, *dimensions: Hashable) -> dict[str, list[str]]:
    """The printed labels of these dimensions.

    A joint one has its settings in its place, and a parameter on a path has its name and its point.
    """
    texts = {name: label_texts(labels) for name, labels in labels_along(cube, *dimensions).items()}
    if "parameter" in texts:
        labels = texts["parameter"]
        for axis in axis_coordinates(cube):
            on_it = {at for places in paths_along(cube, axis).values() for at in places}
            texts[axis] = [place_of(x) if at in on_it else "" for at, x in enumerate(labels)]
            texts["parameter"] = [
                stem(x) if at in on_it else x for at, x in enumerate(texts["parameter"])
            ]
    if "path" in texts and "path" in asked_dimensions(cube):
        paths, axes = texts.pop("path"), cube["path_axis"].values.tolist()
        texts.setdefault("parameter", paths)
        for axis in dict.fromkeys(axes):
            texts.setdefault(axis, ["all" if each == axis else "" for each in axes])
    return texts


def known_names(cube: xr.Dataset) -> dict[str, list[str]]:
    """The labels that `rename` may name, by dimension."""
    labels = texts_along(cube, *cube.dims)
    if "parameter" in cube.dims:
        labels["parameter"] = [*labels["parameter"], *label_texts(cube["parameter"].values)]
    labels |= {str(x): [] for x in cube.coords if x not in labels}
    return labels | {"measure": [*map(str, cube), *MEASURES, "failed"]}


def for_plot(cube: xr.Dataset, against: str | None = None) -> xr.Dataset:
    """The cube with plain labels along each joint dimension: those of the settings that vary.

    If `against` is one of those settings, it becomes a dimension.
    """
    for dimension, names in joint_dimensions(cube).items():
        labels = labels_along(cube, dimension)
        varying = [name for name in names if len(set(labels[name])) > 1] or names[:1]
        if against in names and len(set(labels[against])) == cube.sizes[dimension]:
            varying = [against]
        apart = [against] if against in names and varying != [against] else []
        together = [name for name in varying if name not in apart]
        texts = map(", ".join, zip(*(label_texts(labels[x]) for x in together), strict=True))
        new = {", ".join(together): labels[together[0]] if len(together) == 1 else list(texts)}
        new |= {name: labels[name] for name in apart}
        cube = cube.drop_vars([dimension, *names])
        cube = cube.assign_coords({name: (dimension, values) for name, values in new.items()})
        if apart:
            cube = cube.set_index({dimension: tuple(new)}).unstack(dimension)
        else:
            cube = cube.swap_dims({dimension: next(iter(new))})
    return cube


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
