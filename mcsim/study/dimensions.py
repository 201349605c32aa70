"""Name the dimensions of a study's cube, and label its cells."""

import dataclasses
import json
from collections import Counter
from collections.abc import Collection, Iterable, Sequence
from typing import Any, NamedTuple

from mcsim.engine.identity.contents import contents_of
from mcsim.model import SettingError
from mcsim.model.dimensions.box import Box
from mcsim.model.layout import is_reserved
from mcsim.model.settings.coordinates import as_coordinate
from mcsim.model.settings.description import record_of, undescribed
from mcsim.study.sweep import Cell


class Dimensions(NamedTuple):
    """The distinct cells, labelled by dimension, and the settings that their variants set.

    `Manifest` describes the other fields.
    """

    cells: list[Cell]
    settings: list[dict[str, Any]]
    axes: dict[str, list[Any]]
    joint: dict[str, list[str]]
    implied: dict[str, str]
    box: Box | None


def name_dimensions(cells: Sequence[Cell]) -> Dimensions:
    """A setting's dimension takes the last part of its path.

    If the cube uses that name already, it takes its owner's as a prefix: `design.sd` becomes
    `design_sd`.
    """
    with_python = any(cell.has_python for cell in cells)
    names = _names(dict.fromkeys(key for cell in cells for key in cell.labels), (), with_python)
    columns = {
        name: as_coordinate([_label(cell, key) for cell in cells]) for key, name in names.items()
    }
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
    groups = dict.fromkeys(group for cell in cells for group in cell.together)
    joint = joint_dimensions([[names[key] for key in group] for group in groups], axes)

    cells = list(distinct.values())
    varied = {path: axis for cell in cells for path, axis in cell.varied.items()}
    shown = [path for path in varied if path not in names and all(c.has(path) for c in cells)]
    implied, settings = {}, [dict[str, Any]() for _ in cells]
    shown_as = _names(shown, [*axes, *joint], with_python)
    for path, name in shown_as.items():
        implied[name] = names[varied[path]]
        for own, value in zip(settings, as_coordinate([c.value(path) for c in cells]), strict=True):
            own[name] = value
    box = cells[0].box
    if box is not None:
        # A setting that the command line has fixed is no side any more.
        moves = [x for x in box.sides if x in shown and len({c.value(x) for c in cells}) > 1]
        box = box.renamed({path: shown_as[path] for path in moves})
    return Dimensions(cells, settings, axes, joint, implied, box)


def joint_dimensions(
    groups: Iterable[Collection[str]], axes: Collection[str]
) -> dict[str, list[str]]:
    """A dimension for each group of settings. Groups that share a setting share one."""
    merged: list[set[str]] = []
    for group in map(set, groups):
        touched = [each for each in merged if each & group]
        merged = [*(each for each in merged if each not in touched), group.union(*touched)]
    joint: dict[str, list[str]] = {}
    for group in merged:
        names = [name for name in axes if name in group]
        dimension = "_".join(names)
        while dimension in (*axes, *joint) or is_reserved(dimension):
            dimension = f"joint_{dimension}"
        joint[dimension] = names
    return joint


def _names(keys: Collection[str], taken: Collection[str], with_python: bool) -> dict[str, str]:
    last_parts, names = Counter(key.rpartition(".")[2] for key in keys), {}
    for key in keys:
        owner, _, name = key.removeprefix("estimators.").rpartition(".")
        if owner and (last_parts[name] > 1 or name in taken or is_reserved(name, with_python)):
            name = f"{owner}_{name}".replace("/", "_").replace(" ", "_")
        elif is_reserved(name, with_python):
            name = f"config_{name}"
        names[key] = f"variant_{name}" if name in taken else name
    return names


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
