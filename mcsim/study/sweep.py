"""Expand a sweep into cells."""

import dataclasses
import functools
import itertools
import math
from collections import Counter
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

from mcsim.model import AnyDesign, AnyEstimator, Scorer, SettingError
from mcsim.model.dimensions.box import POINT, Box
from mcsim.model.errors import unknown
from mcsim.model.layout import is_reserved
from mcsim.model.python_components import any_python
from mcsim.model.settings.base import Settings, setting_types
from mcsim.model.settings.coercion import Count, coerce
from mcsim.study.spaces import is_space, side_of

MOST_CELLS = 100_000

Grid = Mapping[Any, Any]
Sweep = Grid | Sequence[Grid] | None


@dataclass(frozen=True)
class Cell:
    """One point of a sweep.

    Attributes:
        labels: By setting path, or by the name of an axis.
        together: The paths of each group of settings that move together.
        varied: The path of each setting that a named variant sets, with that variant's axis.
        stream: Its random numbers, if they are not those that all cells share.
        box: For a point of a space, the box by setting path.
        warnings: What its sweep has to say.
    """

    design: AnyDesign
    estimators: dict[str, AnyEstimator]
    scorer: Scorer | None
    seed: int
    labels: dict[str, Any] = field(default_factory=dict)
    together: tuple[tuple[str, ...], ...] = ()
    varied: dict[str, str] = field(default_factory=dict)
    stream: int | None = None
    box: Box | None = None
    warnings: tuple[str, ...] = ()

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

    def has(self, path: str) -> bool:
        """Whether a setting exists here. Another design of the study may be the one to have it."""
        prefix, _, name = path.rpartition(".")
        return hasattr(self.components().get(prefix), name)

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
            prefix: component._replace(grouped[prefix]) if prefix in grouped else component
            for prefix, component in self.components().items()
        }
        estimators = {name: new[f"estimators.{name}"] for name in self.estimators}
        return Cell(new["design"], estimators, new.get("scorer"), self.seed, self.labels)


def box_of(base: Cell, within: Any) -> Box:
    """The box that these ranges describe, by the names that the user gave its settings."""
    if not isinstance(within, Mapping) or not within:
        raise SettingError("A box needs a range for each of its settings, as in {'rho': (0, 0.9)}.")
    sides, components = {}, base.components()
    for key, given in within.items():
        prefix, _, name = (path := base.paths(key)[0]).rpartition(".")
        annotation = setting_types(type(components[prefix]))[name]
        sides[key] = side_of(key, given, annotation, base.value(path))
    if len({base.paths(key)[0] for key in sides}) < len(sides):
        raise SettingError("The box has a setting twice, under two names.")
    return Box(sides)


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
    grids, boxes = zip(*(_with_points(base, grid) for grid in grids_of(sweep)), strict=True)
    if any(each != boxes[0] for each in boxes):
        raise SettingError("Every grid of a sweep needs the same space.")
    box = boxes[0]
    variants = {
        key for grid in grids for key, values in grid.items() if isinstance(values, Mapping)
    }
    fixed = {
        path: value
        for key, value in pinned.items()
        if key not in variants
        for path in base.paths(key)
    }
    cells, impossible, holes = [], [], dict[int, Any]()
    all_axes = [[list(_steps(base, k, x, pinned)) for k, x in grid.items()] for grid in grids]
    check_cell_count(copies * sum(math.prod(map(len, axes)) for axes in all_axes))
    for axes in all_axes:
        for steps in itertools.product(*axes):
            changes = [change for _, step in steps for change in step.items()]
            for path, times in Counter(path for path, _ in changes).items():
                if times > 1:
                    raise SettingError(f"The sweep sets {path} twice. Keep one of them.")
            try:
                cell = base.changed(dict(changes) | fixed)
            except SettingError as refusal:
                if box is None:
                    raise
                impossible.append(refusal)
                holes |= {step[POINT]: own for step, own in steps if POINT in step}
                continue
            labels = {axis: label for step, _ in steps for axis, label in step.items()}
            # A setting's label is its value after coercion, so n=1e3 and n=1000 are one cell.
            labels |= {axis: cell.value(axis) for axis in labels if "." in axis}
            together = tuple(tuple(step) for step, _ in steps if len(step) > 1)
            varied = {p: x for step, own in steps for x in step if x in variants for p in own}
            labels, stream = base.labels | labels, labels[POINT] + 1 if box else None
            cells.append(
                dataclasses.replace(
                    cell, labels=labels, together=together, varied=varied, stream=stream, box=box
                )
            )
    if not cells:
        raise impossible[0]
    if box and impossible:
        left_out = (
            f"{len(impossible):,} of the {len(impossible) + len(cells):,} points have impossible "
            f"settings, and are left out. {impossible[0]}"
        )
        cells[0] = dataclasses.replace(cells[0], warnings=(left_out,), box=Box(box.sides, holes))
    return cells


def _with_points(base: Cell, grid: Grid) -> tuple[Grid, Box | None]:
    """The grid with any space as numbered variants, and that space's box by setting path."""
    for key, values in grid.items():
        if isinstance(values, Mapping) and is_space(values.get(POINT)):
            raise SettingError(
                f"A space takes no name, such as {key!r}. Write space(...) | {{'n': [50, 100]}}."
            )
    if not is_space(grid.get(POINT)):
        return grid, None
    box, count = box_of(base, grid[POINT]["within"]), coerce("points", grid[POINT]["points"], Count)
    check_cell_count(count)
    points = dict(enumerate(box.points(box.filled(count, base.seed))))
    return {**grid, POINT: points}, box.renamed({key: base.paths(key)[0] for key in box.sides})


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
    paths = functools.cache(base.paths)
    for label in labels:
        settings = variants[label] or {}
        if not isinstance(settings, Mapping):
            raise SettingError(f"The variant {axis}={label} must map settings to values.")
        yield {axis: label}, {path: v for key, v in settings.items() for path in paths(key)}
