"""Estimates along an axis, such as horizons: their labels, and their coordinate in a cube."""

import math
import numbers
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from mcsim.model.layout import is_reserved, stem

if TYPE_CHECKING:
    import xarray as xr

_AXIS = "axis_of_paths"  # an attribute of the coordinate, with the name that the user gave it


@dataclass(frozen=True)
class Along:
    """A vector with a point of an axis for each element."""

    values: Any
    axis: str
    points: tuple[str, ...]


class PathLabel(str):
    """The label of an element of such a vector, as in `irf[6]`."""

    axis: str


def along(values: Any, /, **axis: Any) -> Along:
    """A vector of estimates or true values along an axis, such as horizons or quantiles.

    `{"irf": along(values, horizon=[1, 6, 12])}` gives the parameters `irf[1]`, `irf[6]` and
    `irf[12]`, with the coordinate `horizon`. Errors and intervals take the points of their
    estimates. The truth may have more points.

    Args:
        values: The vector.
        axis: One name, with a fixed number for each element.
    """
    if len(axis) != 1:
        raise ValueError("along takes one axis by name, as in along(values, horizon=[1, 6, 12])")
    ((name, given),) = axis.items()
    if is_reserved(name, with_python=True) or not name.isidentifier():
        raise ValueError(f"the draws cannot have an axis {name!r}. Give it another name")
    try:
        points: list[Any] = np.asarray(given).tolist() if np.ndim(given) == 1 else [None]
    except TypeError:  # JAX's errors about traced values
        raise ValueError(
            f"the points of {name} are traced, and must be fixed: give a list, a range or a "
            "NumPy array, not a JAX array or a setting of floats"
        ) from None
    if not all(isinstance(each, numbers.Real) and math.isfinite(each) for each in points):
        raise ValueError(f"{name} must be a list of finite numbers, not {given!r}")
    # Ten decimals make one point of 0.3 and 0.1 + 0.2, and of 0 and np.arange's 5.6e-17.
    texts = tuple(f"{round(each, 10):z.12g}" for each in points)
    if len(set(texts)) < len(texts):
        raise ValueError(f"{name} has a point twice")
    return Along(values, name, texts)


def point(name: str, place: str, axis: str) -> PathLabel:
    """The label of one element."""
    label = PathLabel(f"{name}[{place}]")
    label.axis = axis
    return label


def axes_among(labels: Iterable[str]) -> dict[str, str]:
    """The axis of each path that these labels belong to."""
    return {stem(label): label.axis for label in labels if isinstance(label, PathLabel)}


def place_of(label: str) -> str:
    """The 6 of `irf[6]`."""
    return label.removeprefix(stem(label))[1:-1]


def with_axes(cube: "xr.Dataset", axes: Mapping[str, str]) -> "xr.Dataset":
    """Add a coordinate along `parameter` for each axis. It is NaN for other parameters."""
    labels = cube["parameter"].values.tolist()
    for axis in dict.fromkeys(axes.values()):
        points = [_number(x) if axes.get(stem(x)) == axis else math.nan for x in labels]
        is_whole = all(each.is_integer() for each in points)
        name = f"parameter_{axis}" if axis in cube.variables else axis
        values = np.array(points, int if is_whole else float)
        cube = cube.assign_coords({name: ("parameter", values, {_AXIS: axis})})
    return cube


def _number(label: str) -> float:
    try:
        return float(place_of(label))
    except ValueError:  # another estimator has named the elements of that vector
        return math.nan


def axis_coordinates(cube: "xr.Dataset | xr.DataArray") -> list[str]:
    """The names of those coordinates."""
    return [str(name) for name, each in cube.coords.variables.items() if _AXIS in each.attrs]


def axes_of(cube: "xr.Dataset") -> dict[str, str]:
    """The inverse of `with_axes`."""
    return {
        path: cube[name].attrs[_AXIS]
        for name in axis_coordinates(cube)
        for path in paths_along(cube, name)
    }


def paths_along(cube: "xr.Dataset | xr.DataArray", coordinate: str) -> dict[str, list[int]]:
    """For each path on this axis, the positions of its parameters in the order of their points."""
    points, labels = np.ravel(cube[coordinate]), np.ravel(cube["parameter"]).tolist()
    paths: dict[str, list[int]] = {}
    for at in np.flatnonzero(~np.isnan(points)).tolist():
        paths.setdefault(stem(labels[at]), []).append(at)
    return {path: sorted(places, key=points.__getitem__) for path, places in paths.items()}
