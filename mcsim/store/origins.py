"""What a cube says of where its draws came from, so that it can be joined with others.

It is JSON in an attribute of the variable `sample_checksum`, and finds cells by their labels. So it
stays true of any part of the cube.
"""

import dataclasses
import json
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

from mcsim.model.hashes import digest
from mcsim.model.methods import ONLY, label_of
from mcsim.model.settings.description import simplified
from mcsim.store.manifest import CellRecord, Manifest

ATTRIBUTE = "origins"
_LONGEST_SETTING = 60


class Identity(NamedTuple):
    """Hashes of a component with its settings: by what it computes, and by its source."""

    code: str
    source: str | None


class Stretch(NamedTuple):
    """Replications of one seed. The first of them has this label in the cube."""

    seed: int
    stream: int
    first: int
    size: int


@dataclass
class CellOrigin:
    """What was drawn and fitted in a cell."""

    labels: dict[str, Any]
    settings: dict[str, Any]
    design: Identity
    fits: dict[str, Identity]
    stretches: list[Stretch]


@dataclass
class Origins:
    """`constants` has, by path, the settings that are the same in all cells."""

    axes: list[str]
    joint: dict[str, list[str]]
    implied: dict[str, str]
    constants: dict[str, Any]
    versions: str
    cells: list[CellOrigin]

    @classmethod
    def of(cls, manifest: Manifest, methods: Mapping[str, list[str]] | None = None) -> "Origins":
        """Those of a run, whose estimators have these methods."""
        cells = [_of_cell(manifest, cell, methods or {}) for cell in manifest.cells]
        shape = list(manifest.axes), manifest.joint, manifest.implied
        return cls(*shape, constants_of(manifest), manifest.versions, cells)

    def to_json(self) -> str:
        """The text of the attribute."""
        return json.dumps(dataclasses.asdict(self))

    @classmethod
    def from_json(cls, text: str) -> "Origins":
        """The inverse of `to_json`."""
        fields = json.loads(text)
        fields["cells"] = [
            CellOrigin(
                cell["labels"],
                cell["settings"],
                Identity(*cell["design"]),
                {name: Identity(*each) for name, each in cell["fits"].items()},
                [Stretch(*each) for each in cell["stretches"]],
            )
            for cell in fields["cells"]
        ]
        return cls(**fields)


def _of_cell(manifest: Manifest, cell: CellRecord, methods: Mapping[str, list[str]]) -> CellOrigin:
    def identity(settings: list[Any], code: str | None, source: str | None) -> Identity:
        return Identity(digest(settings, code), source and digest(settings, source))

    own = [manifest.series[key] for key in cell.series]
    first = own[0]
    return CellOrigin(
        cell.labels,
        cell.settings,
        identity(
            [first.design, first.design_values, first.design_files],
            first.design_code,
            first.design_source,
        ),
        {
            label_of(x.name, method): identity(
                [x.estimator, x.scorer, x.fit_values], x.fit_code, x.fit_source
            )
            for x in own
            for method in methods.get(x.name, [ONLY])
        },
        [Stretch(first.seed, first.stream, 0, cell.replications)],
    )


def constants_of(manifest: Manifest) -> dict[str, Any]:
    """The settings that no cell varies, by path, each as a label could be."""
    components: dict[tuple[str, str], None] = {}
    for series in manifest.series.values():
        components[("design", series.design)] = None
        components[(f"estimators.{series.name}", series.estimator)] = None
        if series.scorer:
            components[("scorer", series.scorer)] = None
    values: dict[str, set[Any]] = {"seed": {each.seed for each in manifest.series.values()}}
    for prefix, key in components:
        for name, value in simplified(manifest.components[key]).items():
            values.setdefault(f"{prefix}.{name}", set()).add(_as_label(value))
    return {path: each.pop() for path, each in values.items() if len(each) == 1}


def _as_label(value: Any) -> Any:
    if isinstance(value, bool | int | float | str):
        return value
    if isinstance(value, dict):
        value = value.get("_array_", value.get("_function_", value))
    text = str(value)
    return text if len(text) <= _LONGEST_SETTING else f"{text[:20]}... #{digest(text)[:6]}"
