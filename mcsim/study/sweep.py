"""Expand a sweep into cells, and name the dimensions of the cube."""

import dataclasses
import itertools
import json
import math
from collections import Counter
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

from mcsim.engine.identity.contents import contents_of
from mcsim.model import AnyDesign, AnyEstimator, Scorer, SettingError
from mcsim.model.errors import unknown
from mcsim.model.layout import is_reserved
from mcsim.model.python_components import any_python
from mcsim.model.settings.base import Settings, setting_types
from mcsim.model.settings.coordinates import as_coordinate
from mcsim.model.settings.description import record_of, undescribed

MOST_CELLS = 100_000

Grid = Mapping[Any, Any]
Sweep = Grid | Sequence[Grid] | None


@dataclass(frozen=True)
class Cell:
    """One point of a sweep. `labels` is keyed by setting path, or by the name of an axis."""

    design: AnyDesign
    estimators: dict[str, AnyEstimator]
    scorer: Scorer | None
    seed: int
    labels: dict[str, Any] = field(default_factory=dict)

    def components(self) -> dict[str, Settings]:
        """The design, estimators and scorer, by the prefix of their setting paths."""
        named = {f"estimators.{name}": value for name, value in self.estimators.items()}
        return {"design": self.design, **named, **({"scorer": self.scorer} if self.scorer else {})}

    @property
    def has_python(self) -> bool:
        """Whether its design or an estimator is a Python one."""
        return any_python(self.design, *self.estimators.values())

    def paths(self, key: str) -> list[str]:
        """The settings that a key means. A bare name is the design's before it is another's."""
        components = self.components()
        valid = [
            f"{prefix}.{name}"
            for prefix, component in components.items()
            for name in setting_types(type(component))
        ]
        for path in (key, f"design.{key}", f"estimators.{key}"):
            if path in valid:
                return [path]
        if shared := [path for path in valid if path.rpartition(".")[2] == key]:
            return shared
        prefix, _, name = key.rpartition(".")
        if prefix in components or (not prefix and hasattr(self.design, name)):
            components[prefix or "design"]._replace({name: None})  # raises with the closest names
        bare = dict.fromkeys(path.rpartition(".")[2] for path in valid)
        raise SettingError(unknown("setting", key, valid if prefix else bare))

    def value(self, path: str) -> Any:
        """The value of a setting."""
        prefix, _, name = path.rpartition(".")
        return getattr(self.components()[prefix], name)

    def changed(self, changes: Mapping[str, Any]) -> "Cell":
        """A copy with new values, by path. They are checked together, not one at a time."""
        grouped: dict[str, dict[str, Any]] = {}
        for path, value in changes.items():
            prefix, _, name = path.rpartition(".")
            grouped.setdefault(prefix, {})[name] = value
        new: dict[str, Any] = {
            prefix: component._replace(grouped.get(prefix, {}))
            for prefix, component in self.components().items()
        }
        estimators = {name: new[f"estimators.{name}"] for name in self.estimators}
        return Cell(new["design"], estimators, new.get("scorer"), self.seed, self.labels)


def grids_of(sweep: Any) -> list[Grid]:
    """A sweep as a list of grids."""
    grids = list(sweep or [{}]) if isinstance(sweep, list | tuple | None) else [sweep]
    if not all(isinstance(grid, Mapping) for grid in grids):
        raise SettingError("sweep must map settings to lists, as in {'n': [10, 100]}.")
    return grids


def check_cell_count(count: int) -> None:
    """Refuse a sweep whose planning alone would take many minutes and gigabytes."""
    if count > MOST_CELLS:
        raise SettingError(
            f"The sweep has {count:,} cells or more, and the limit is {MOST_CELLS:,}. Use fewer "
            "values, sweep some settings together, or split it into several studies."
        )


def expand(
    base: Cell, sweep: Sweep, pinned: Mapping[str, Any] | None = None, copies: int = 1
) -> list[Cell]:
    """The cells of a sweep.

    `pinned` holds values that the user fixed: a setting there wins over the sweep, and the
    name of an axis of variants picks one of them. `copies` is how many such sweeps the study has.
    """
    pinned = dict(pinned or {})
    grids = grids_of(sweep)
    variants = {
        key for grid in grids for key, values in grid.items() if isinstance(values, Mapping)
    }
    fixed = {
        path: value
        for key, value in pinned.items()
        if key not in variants
        for path in base.paths(key)
    }
    cells = []
    all_axes = [[list(_steps(base, *axis, pinned)) for axis in grid.items()] for grid in grids]
    check_cell_count(copies * sum(math.prod(map(len, axes)) for axes in all_axes))
    for axes in all_axes:
        for steps in itertools.product(*axes):
            changes = [change for _, step in steps for change in step.items()]
            for path, times in Counter(path for path, _ in changes).items():
                if times > 1:
                    raise SettingError(f"The sweep sets {path} twice. Keep one of them.")
            cell = base.changed(dict(changes) | fixed)
            labels = {axis: label for step, _ in steps for axis, label in step.items()}
            # A setting's label is its value after coercion, so n=1e3 and n=1000 are one cell.
            labels |= {axis: cell.value(axis) for axis in labels if "." in axis}
            cells.append(dataclasses.replace(cell, labels=base.labels | labels))
    return cells


def _steps(
    base: Cell, key: Any, values: Any, pinned: Mapping[str, Any]
) -> Iterator[tuple[dict[str, Any], dict[str, Any]]]:
    """The labels and the changes of each step along one axis."""
    if isinstance(values, Mapping):
        yield from _variant_steps(base, key, values, pinned)
        return
    keys = [part.strip() for part in key.split(",")] if isinstance(key, str) else list(key)
    listed = not isinstance(values, str) and isinstance(values, Iterable)
    listed = listed and getattr(values, "ndim", None) != 0
    values = list(itertools.islice(values, MOST_CELLS + 1)) if listed else [values]
    check_cell_count(len(values))
    if not values:
        raise SettingError(f"The sweep has no values for {key}.")
    paths = {name: base.paths(name) for name in keys}
    for value in values:
        together = value if len(keys) > 1 else [value]
        if not hasattr(together, "__len__") or len(together) != len(keys):
            raise SettingError(
                f"Each step of {key} needs {len(keys)} values, but one is {value!r}."
            )
        step = dict(zip(keys, together, strict=True))
        yield (
            {paths[name][0]: item for name, item in step.items()},
            {path: item for name, item in step.items() for path in paths[name]},
        )


def _variant_steps(
    base: Cell, axis: Any, variants: Mapping[Any, Any], pinned: Mapping[str, Any]
) -> Iterator[tuple[dict[str, Any], dict[str, Any]]]:
    if not (isinstance(axis, str) and axis.isidentifier()) or is_reserved(axis, base.has_python):
        raise SettingError(
            f"{axis!r} cannot name an axis of variants. Use letters, digits and underscores, and "
            "no name that the results use, such as bias."
        )
    labels = [label for label in variants if axis not in pinned or str(label) == str(pinned[axis])]
    if not labels:
        raise SettingError(unknown(axis, pinned.get(axis), variants))
    for label in labels:
        settings = variants[label] or {}
        if not isinstance(settings, Mapping):
            raise SettingError(f"The variant {axis}={label} must map settings to values.")
        yield {axis: label}, {path: v for key, v in settings.items() for path in base.paths(key)}


def name_dimensions(cells: Sequence[Cell]) -> tuple[dict[str, list[Any]], list[Cell]]:
    """The axes of the cube, and the distinct cells labelled by dimension.

    A setting's dimension takes the last part of its path. If the cube uses that name already,
    it takes its owner's as a prefix: `design.sd` becomes `design_sd`.
    """
    keys = list(dict.fromkeys(key for cell in cells for key in cell.labels))
    last_parts = Counter(key.rpartition(".")[2] for key in keys)
    columns, with_python = {}, any(cell.has_python for cell in cells)
    for key in keys:
        owner, _, name = key.removeprefix("estimators.").rpartition(".")
        if owner and (last_parts[name] > 1 or is_reserved(name, with_python)):
            name = f"{owner}_{name}".replace("/", "_").replace(" ", "_")
        elif is_reserved(name, with_python):
            name = f"config_{name}"
        columns[name] = as_coordinate([_label(cell, key) for cell in cells])
    distinct: dict[tuple[Any, ...], Cell] = {}
    for position, cell in enumerate(cells):
        labels = {name: column[position] for name, column in columns.items()}
        first = distinct.setdefault(
            tuple(labels.values()), dataclasses.replace(cell, labels=labels)
        )
        if first.estimators is not cell.estimators and _identity(first) != _identity(cell):
            raise SettingError(
                f"The sweep has two different cells with the labels {labels}. "
                "Give them names, as in {'case': {'a': {...}, 'b': {...}}}."
            )
    axes = {name: list(dict.fromkeys(column)) for name, column in columns.items()}
    return axes, list(distinct.values())


def _identity(cell: Cell) -> tuple[Any, ...]:
    """Two lambdas or bound methods have the same description, so their contents count too."""
    components = cell.components()
    hidden = contents_of(list(undescribed(components)))
    return json.dumps(record_of(components)), hidden.exact, list(map(id, hidden.unseen))


def _label(cell: Cell, key: str) -> Any:
    if key in cell.labels:
        return cell.labels[key]
    if "." not in key:
        raise SettingError(f"Every grid of the sweep needs the axis {key!r}, and one lacks it.")
    return cell.value(cell.paths(key)[0])
