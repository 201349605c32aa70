"""Settings that move together share one dimension, as the levels of a `MultiIndex`."""

from collections.abc import Hashable, Mapping, Sequence
from typing import Any, TypeVar

import numpy as np
import pandas as pd
import xarray as xr

Cube = TypeVar("Cube", xr.Dataset, xr.DataArray)

_LEVEL = "joint_level"  # an attribute in a file, which has no such index


def coordinates_of(
    dimensions: Mapping[str, Sequence[Any]], joint: Mapping[str, Sequence[str]]
) -> xr.Coordinates:
    """Coordinates from the labels of each dimension. Those of a joint one are tuples."""
    coordinates = xr.Coordinates()
    for name, labels in dimensions.items():
        if name in joint:
            index = pd.MultiIndex.from_tuples(list(labels), names=joint[name])
            coordinates.update(xr.Coordinates.from_pandas_multiindex(index, name))
        else:
            coordinates[name] = labels if len(labels) else np.array([], str)
    return coordinates


def joint_dimensions(cube: xr.Dataset | xr.DataArray) -> dict[str, list[str]]:
    """The settings of each joint dimension."""
    indexes = {str(name): cube.indexes[name] for name in cube.dims if name in cube.xindexes}
    return {
        name: list(map(str, index.names))
        for name, index in indexes.items()
        if isinstance(index, pd.MultiIndex)
    }


def labels_along(cube: xr.Dataset | xr.DataArray, *dimensions: Hashable) -> dict[str, np.ndarray]:
    """The labels of these dimensions, with its settings in place of a joint one."""
    joint = joint_dimensions(cube)
    names = (name for each in map(str, dimensions) for name in joint.get(each, [each]))
    return {name: cube[name].values for name in names}


def as_plain(cube: xr.Dataset) -> xr.Dataset:
    """The cube as netCDF can hold it, with plain coordinates along each joint dimension."""
    for dimension, names in joint_dimensions(cube).items():
        cube = cube.reset_index(dimension)
        marked = {name: cube[name].assign_attrs({_LEVEL: at}) for at, name in enumerate(names)}
        cube = cube.assign_coords({name: each.variable for name, each in marked.items()})
    return cube


def indexed(cube: xr.Dataset) -> xr.Dataset:
    """The inverse of `as_plain`."""
    marked = [each for each in cube.coords.values() if _LEVEL in each.attrs and each.ndim == 1]
    for dimension in dict.fromkeys(str(each.dims[0]) for each in marked):
        own = sorted((x for x in marked if x.dims[0] == dimension), key=lambda x: x.attrs[_LEVEL])
        names = [str(each.name) for each in own]
        points = list(zip(*(each.values.tolist() for each in own), strict=True))
        coordinates = coordinates_of({dimension: points}, {dimension: names})
        cube = cube.drop_vars(names).assign_coords(coordinates)
    return cube
