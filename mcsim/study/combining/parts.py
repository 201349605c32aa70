"""The runs that are to be combined, and the cell of the whole that each of theirs belongs to."""

import math
import os
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import xarray as xr

from mcsim.model import DataError
from mcsim.model.dimensions.joint import indexed, joint_dimensions, labels_along
from mcsim.model.layout import RESULT_DIMENSIONS, SAMPLE_CHECKSUM, is_reserved
from mcsim.model.settings.coordinates import as_coordinate
from mcsim.store.folder import RunFolder
from mcsim.store.origins import ATTRIBUTE, CellOrigin, Origins
from mcsim.study.dimensions import joint_dimensions as joint_of
from mcsim.study.loading import load

Source = xr.Dataset | str | os.PathLike[str]


@dataclass(frozen=True)
class Part:
    """One run. Its `name` is for messages."""

    name: str
    draws: xr.Dataset
    origins: Origins

    @classmethod
    def of(cls, source: Source, number: int) -> "Part":
        """From draws or a folder."""
        if not isinstance(source, xr.Dataset | str | os.PathLike):
            raise DataError(f"combine takes draws or folders, not a {type(source).__name__}.")
        is_draws = isinstance(source, xr.Dataset)
        name = f"run {number}" if is_draws else str(source)
        draws = indexed(source) if isinstance(source, xr.Dataset) else load(source)
        if ATTRIBUTE in getattr(draws.get(SAMPLE_CHECKSUM), "attrs", ()):
            origins = Origins.from_json(draws[SAMPLE_CHECKSUM].attrs[ATTRIBUTE])
        elif not isinstance(source, xr.Dataset):
            origins = Origins.of(RunFolder(source).manifest())
        else:
            raise DataError(
                f"{name.capitalize()} does not say which samples it has. Give draws with all "
                "their variables, not a summary. For a run of an earlier release, give its folder."
            )
        if "status" not in draws:
            raise DataError(
                f"{name.capitalize()} has no status. Give draws with all their variables."
            )
        for each in ("estimator", "replication", *RESULT_DIMENSIONS):
            if each in draws.coords and each not in draws.dims:
                draws = _with_dimension(draws, each)
        if lost := [
            x for x in (*origins.axes, "estimator", "replication") if x not in draws.coords
        ]:
            raise DataError(f"{name.capitalize()} has lost its labels of {lost[0]}.")
        return cls(name, draws, origins)

    def cells(self) -> Iterator[tuple[CellOrigin, dict[str, int]]]:
        """Each cell that the draws still hold, with its position on each swept dimension."""
        draws, axes = self.draws, self.origins.axes
        fixed = {name: draws[name].item() for name in axes if not draws[name].ndim}
        dimensions = dict.fromkeys(str(x) for name in axes for x in draws[name].dims)
        places = {}
        for dimension in dimensions:
            labels = labels_along(draws, dimension)
            points = zip(*(each.tolist() for each in labels.values()), strict=True)
            places[dimension] = list(labels), {point: at for at, point in enumerate(points)}
        for cell in self.origins.cells:
            position = {
                dimension: found.get(tuple(cell.labels[name] for name in names), -1)
                for dimension, (names, found) in places.items()
            }
            if fixed.items() <= cell.labels.items() and -1 not in position.values():
                yield cell, position

    def constant(self, axis: str) -> Any:
        """Its value of a setting that another run sweeps."""
        constants = self.origins.constants
        if axis == "design":
            return constants["design._target_"].rpartition(".")[2]
        for path in sorted(constants, key=lambda path: not path.startswith("design.")):
            if axis in _names_of(path):
                return constants[path]
        raise DataError(f"{self.name.capitalize()} has no {axis}, which another run sweeps.")


def _with_dimension(draws: xr.Dataset, dimension: str) -> xr.Dataset:
    """Put back a dimension that `sel` has dropped, from the label that it leaves."""
    variables = {
        name: each.set_dims((dimension, *each.dims)) if _lay_along(dimension, str(name)) else each
        for name, each in draws.data_vars.variables.items()
    }
    coordinates = draws.coords.assign({dimension: [draws[dimension].item()]})
    return xr.Dataset(variables, coordinates, draws.attrs)


def _lay_along(dimension: str, variable: str) -> bool:
    if dimension in ("estimator", "replication"):
        return dimension == "replication" or variable != SAMPLE_CHECKSUM
    own = {
        "parameter": (
            *("estimate", "std_error", "truth", "lower", "upper", "df", "covered"),
            *("resampled_estimate", "resampled_std_error"),
        ),
        "test": ("p_value", "test_statistic", "resampled_statistic"),
        "diagnostic": ("diagnostics",),
        "warning": ("warned",),
    }
    return variable in own.get(dimension, ("scores",))


def _names_of(path: str) -> tuple[str, str]:
    """The names that the dimension of a setting can have."""
    owner, _, name = path.removeprefix("estimators.").rpartition(".")
    return name, f"{owner or 'config'}_{name}"


class Grid(NamedTuple):
    """The swept settings of the whole, and for each part the labels of its cells on those."""

    axes: dict[str, list[Any]]
    joint: dict[str, list[str]]
    labels: list[list[dict[str, Any]]]


def grid_of(parts: Sequence[Part]) -> Grid:
    """A setting of the design in which the runs differ is swept, as are those that any sweeps."""
    swept = list(dict.fromkeys(axis for part in parts for axis in part.origins.axes))
    added = [name for name in _differing(parts) if not set(_names_of(name)) & set(swept)]
    names = [_names_of(x)[is_reserved(_names_of(x)[0], with_python=True)] for x in added]
    rows = [
        [
            {x: cell.labels[x] if x in cell.labels else part.constant(x) for x in (*swept, *names)}
            for cell, _ in part.cells()
        ]
        for part in parts
    ]
    everything = [labels for own in rows for labels in own]
    axes = {}
    for name in (*swept, *names):
        column = as_coordinate([labels[name] for labels in everything])
        axes[name] = list(dict.fromkeys(column))
        for labels, label in zip(everything, column, strict=True):
            labels[name] = label
    groups = [group for part in parts for group in part.origins.joint.values()]
    groups += [group for part in parts for group in joint_dimensions(part.draws).values()]
    points = {tuple(labels[name] for name in names) for labels in everything}
    if len(points) < math.prod(len(axes[name]) for name in names):  # they move together
        groups.append(names)
    return Grid(axes, joint_of(groups, axes), rows)


def _differing(parts: Sequence[Part]) -> list[str]:
    """The paths of the design's settings that differ, or just `design` if its class does."""
    first, *others = (part.origins.constants for part in parts)
    paths = [
        path
        for path, value in first.items()
        if path.startswith("design.")
        and all(path in each for each in others)
        and any(each[path] != value for each in others)
    ]
    if any("design" in part.origins.axes for part in parts):
        return []
    return ["design"] if "design._target_" in paths else paths
