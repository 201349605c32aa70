"""Find the labels that a user asks for, which may be given as text."""

import math
from collections.abc import Collection, Hashable, Mapping
from typing import Any

import numpy as np
import xarray as xr

from mcsim.model import SettingError
from mcsim.model.dimensions.joint import indexed, joint_dimensions, labels_along
from mcsim.model.errors import unknown
from mcsim.model.layout import stem

Selection = Mapping[str, Any] | None

_PRINTED_PRECISION = 1e-9  # labels print with ten digits


def selected(cube: xr.Dataset, select: Selection) -> xr.Dataset:
    """The cube at some labels. No dimension is dropped."""
    cube = indexed(cube)
    for key, wanted in (select or {}).items():
        setting = cube[name := setting_of(key, cube)]
        along = setting.values.tolist()
        held = along if name in cube.dims else list(dict.fromkeys(along))
        # A list means several labels, unless it is itself the label of a swept array.
        is_list = isinstance(wanted, list | tuple | range) or getattr(wanted, "ndim", 0) > 0
        labels = list(wanted) if is_list and not matches(held, wanted) else [wanted]
        found = [at for label in labels for at in positions(name, held, label)]
        if name not in cube.dims:
            chosen = [held[each] for each in found]
            found = [at for at, label in enumerate(along) if label in chosen]
        cube = cube.isel({setting.dims[0]: found})
    return cube


def in_cell(values: xr.DataArray, labels: Mapping[Any, Any], lacking: Any = np.nan) -> xr.DataArray:
    """The values at these labels, in a shape that broadcasts against all of them.

    If only some settings of a joint dimension are named, each of its points gets the point that has
    those labels and its own other settings, or `lacking` if there is none.
    """
    for dimension, names in joint_dimensions(values).items():
        if dimension in labels or not labels.keys() & set(names):
            continue
        points = values[dimension].values.tolist()
        places = {point: at for at, point in enumerate(points)}
        found = np.array([places.get(tuple(map(labels.get, names, point)), -1) for point in points])
        moved = values.variable.isel({dimension: found})
        values = values.copy(data=moved.where(xr.Variable(dimension, found >= 0), lacking).values)
    return values.sel({name: x for name, x in labels.items() if name in values.dims}, drop=True)


def one_label_each(cube: xr.Dataset, wanted: Mapping[str, Any], role: str) -> dict[str, Any]:
    """The cube's own names and labels for these. `role` says what they stand for."""
    labels = {}
    for key, label in wanted.items():
        name = dimension_of(key, [*labels_along(cube, *cube.dims), *cube.dims])
        held = list(dict.fromkeys(cube[name].values.tolist()))
        first, *others = positions(f"{role} {name}", held, label)
        if others:
            raise SettingError(f"The {role} needs one {name}, but {label} is a vector.")
        labels[name] = held[first]
    selected(cube, {name: [label] for name, label in labels.items()})  # refuses a point not swept
    return labels


def setting_of(key: str, cube: xr.Dataset) -> str:
    """The dimension that a name or a path stands for, or the coordinate along one."""
    along = [name for name, each in cube.coords.items() if each.ndim == 1]
    return dimension_of(key, dict.fromkeys([*cube.dims, *along]))


def dimension_of(key: str, dimensions: Collection[Hashable]) -> str:
    """The dimension that a name or a setting's path stands for, as `design.sd` for `design_sd`."""
    owner, _, name = str(key).removeprefix("estimators.").rpartition(".")
    for candidate in (key, f"{owner or 'design'}_{name}", name):
        if candidate in dimensions:
            return candidate
    raise SettingError(unknown("dimension", key, dimensions))


def positions(dimension: str, held: list[Any], wanted: Any) -> list[int]:
    """The positions of a label. The name of a vector stands for all its elements."""
    if len(found := matches(held, wanted)) == 1:
        return found
    if found:
        close = " and ".join(repr(held[at]) for at in found)
        raise SettingError(f"{dimension}={wanted} could mean {close}. Give all its digits.")
    if elements := [at for at, label in enumerate(held) if stem(str(label)) == str(wanted)]:
        return elements
    raise SettingError(unknown(dimension, wanted, held))


def matches(held: list[Any], wanted: Any) -> list[int]:
    """The position of a label, or else the positions of all that equal it up to rounding."""
    wanted = wanted.item() if getattr(wanted, "shape", None) == () else wanted
    texts, number = _spellings(wanted), _as_number(wanted)
    for is_it in (lambda label: str(label) in texts, lambda label: _as_number(label) == number):
        if found := [at for at, label in enumerate(held) if is_it(label)]:
            return found[:1]
    floats = {at: x for at, x in enumerate(held) if isinstance(x, float) and math.isfinite(x)}
    # np.arange gives 5.6e-17 for 0.
    noise = 1e-14 * max(map(abs, floats.values()), default=0) if number == 0 else 0
    return [
        at
        for at, label in floats.items()
        if math.isclose(label, number, rel_tol=_PRINTED_PRECISION, abs_tol=noise)
    ]


def _spellings(wanted: Any) -> list[str]:
    if isinstance(wanted, str):
        return [wanted, {"true": "True", "false": "False"}.get(wanted, wanted)]
    if isinstance(wanted, int | float):
        return [str(wanted)]
    # Imported here, since it needs JAX and most selections do without.
    from mcsim.model.settings.coordinates import as_coordinate

    as_list = wanted.tolist() if hasattr(wanted, "tolist") else wanted
    return [str(as_list), str(as_coordinate([wanted])[0])]


def _as_number(label: Any) -> float:
    if isinstance(label, int):  # a float would round a large seed
        return label
    try:
        return float(label) if isinstance(label, float | str) else math.nan
    except ValueError:
        return math.nan


def making_room(cube: xr.Dataset, *names: str) -> xr.Dataset:
    """Prefix the swept settings that have one of these names, because a result needs the name."""
    return cube.rename({name: f"setting_{name}" for name in names if name in cube.coords})
