"""Find the labels that a user asks for, which may be given as text."""

import contextlib
from collections.abc import Mapping
from typing import Any

import numpy as np
import xarray as xr

from mcsim.model import SettingError
from mcsim.model.errors import unknown
from mcsim.model.layout import stem

Selection = Mapping[str, Any] | None


def selected(cube: xr.Dataset, select: Selection) -> xr.Dataset:
    """The cube at some labels. No dimension is dropped."""
    for dimension, wanted in (select or {}).items():
        if dimension not in cube.dims:
            raise SettingError(unknown("dimension", dimension, cube.dims))
        held = cube[dimension].values.tolist()
        wanted = wanted.tolist() if hasattr(wanted, "tolist") else wanted
        # A list is several labels, unless it is that of a swept array.
        is_several = isinstance(wanted, list | tuple | range) and str(list(wanted)) not in held
        labels = wanted if is_several else [wanted]
        found = [at for label in labels for at in positions(dimension, held, label)]
        cube = cube.isel({dimension: found})
    return cube


def positions(dimension: str, held: list[Any], wanted: Any) -> list[int]:
    """Where a label is. The name of a vector stands for all its elements."""
    wanted = np.asarray(wanted).tolist() if np.ndim(wanted) else wanted
    for position, label in enumerate(held):
        if label == wanted or str(label) == str(wanted):
            return [position]
    if elements := [at for at, label in enumerate(held) if stem(str(label)) == wanted]:
        return elements
    with contextlib.suppress(ValueError, TypeError):  # np.arange gives 5.6e-17 for 0
        numbers = np.array(held, float)
        gaps = np.abs(numbers - float(wanted))
        if gaps.min() <= 1e-14 * np.abs(numbers[np.isfinite(numbers)]).max():
            return [int(gaps.argmin())]
    raise SettingError(unknown(dimension, wanted, held))


def making_room(cube: xr.Dataset, *names: str) -> xr.Dataset:
    """A swept setting with one of these names gets a prefix, as a result needs the name."""
    return cube.rename({name: f"setting_{name}" for name in names if name in cube.coords})
