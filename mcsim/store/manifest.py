"""`study.json`: what a run folder holds."""

import dataclasses
import json
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

from mcsim.model import FolderError
from mcsim.model.hashes import digest
from mcsim.model.layout import Layout

FORMAT_VERSION = 2
Labels = Mapping[str, list[Any]]  # of some swept dimensions
VERSIONED = ("mcsim", "jax", "jaxlib", "numpy", "python")


@dataclass(frozen=True)
class Series:
    """One named estimator on one design. Components and layouts are keys into the manifest.

    Attributes:
        design_code, fit_code: Hashes of what the design, and the estimator with its scorer,
            compute. They change with the version of JAX.
        design_values, fit_values: Hashes of the floats and arrays that this code is given.
        design_source, fit_source: Hashes of the user's source, which no version changes.
        variant: Numbers the series of a study that differ only where no hash can see.
    """

    name: str
    seed: int
    stream: int
    design: str
    estimator: str
    scorer: str | None
    design_code: str
    fit_code: str | None
    layout: str | None  # None if the estimator does not apply to the design
    reason: str = ""
    # Format 1 has none of these.
    design_values: str | None = None
    fit_values: str | None = None
    design_source: str | None = None
    fit_source: str | None = None
    variant: int = 0

    @property
    def settings(self) -> tuple[Any, ...]:
        """All that the user has named of the series."""
        return self.name, self.seed, self.stream == 0, self.design, self.estimator, self.scorer

    @property
    def samples(self) -> tuple[Any, ...]:
        """All that is known to determine its samples."""
        return self.seed, self.stream, self.design, self.design_code, self.design_values

    @property
    def code(self) -> tuple[Any, ...]:
        """Equal for series that differ only in their floats and seeds."""
        return self.design_code, self.name, self.fit_code

    @property
    def computation(self) -> tuple[Any, ...]:
        """All that is known to determine its rows."""
        return *self.settings, *self.samples, self.fit_code, self.fit_values

    @property
    def key(self) -> str:
        """Its name in a new folder. One that outlives an upgrade keeps the name that it had."""
        return digest(*self.computation, self.variant)


@dataclass(frozen=True)
class CellRecord:
    """One point of the sweep."""

    labels: dict[str, Any]
    series: list[str]
    replications: int


@dataclass(frozen=True)
class Manifest:
    """All that is needed to make the cube of draws from checkpoints, and to replay it."""

    axes: dict[str, list[Any]]
    cells: list[CellRecord]
    series: dict[str, Series]
    components: dict[str, Any]
    layouts: dict[str, Any]
    attributes: dict[str, Any]
    format_version: int = FORMAT_VERSION

    @cached_property
    def identity(self) -> str:
        """Changes whenever the cube of draws would."""
        return digest(list(self.axes.items()), [dataclasses.astuple(cell) for cell in self.cells])

    def layout(self, series: str) -> Layout | None:
        """The layout of a series' rows."""
        key = self.series[series].layout
        return None if key is None else Layout(self.layouts[key])

    def widths(self) -> dict[str, int]:
        """The length of a row in each series that has rows."""
        return {key: layout.width for key in self.series if (layout := self.layout(key))}

    def to_json(self) -> str:
        """The text of `study.json`."""
        return json.dumps({"format_version": self.format_version, **dataclasses.asdict(self)})

    @classmethod
    def from_json(cls, text: str) -> "Manifest":
        """The inverse of `to_json`."""
        fields = json.loads(text)
        check_version(fields["format_version"])
        fields["cells"] = [CellRecord(**cell) for cell in fields["cells"]]
        fields["series"] = {key: Series(**series) for key, series in fields["series"].items()}
        return cls(**fields)

    @property
    def versions(self) -> str:
        """The versions that can change a draw, in words."""
        return ", ".join(f"{name} {self.attributes[f'{name}_version']}" for name in VERSIONED)

    def labels_of(self, series: str) -> dict[str, Any]:
        """The labels of the first cell that has a series."""
        return self._first_cells[series].labels

    def beside(self, series: str) -> list[str]:
        """The series of that cell that have rows."""
        return [key for key in self._first_cells[series].series if self.series[key].layout]

    @cached_property
    def _first_cells(self) -> dict[str, CellRecord]:
        return {key: cell for cell in reversed(self.cells) for key in cell.series}

    def at(self, labels: Labels) -> "Manifest":
        """The cells that have these labels, with their series."""
        if not labels:
            return self
        cells = [c for c in self.cells if all(c.labels[name] in labels[name] for name in labels)]
        series = {key: self.series[key] for cell in cells for key in cell.series}
        return dataclasses.replace(self, axes={**self.axes, **labels}, cells=cells, series=series)

    def renamed(self, names: Mapping[str, str]) -> "Manifest":
        """The same study, with some series under other keys."""
        cells = [
            dataclasses.replace(cell, series=[names.get(key, key) for key in cell.series])
            for cell in self.cells
        ]
        series = {names.get(key, key): each for key, each in self.series.items()}
        return dataclasses.replace(self, cells=cells, series=series)


def check_version(version: Any) -> None:
    """Refuse a folder that a later release wrote."""
    if version > FORMAT_VERSION:
        raise FolderError(
            f"This run has format version {version}, and this mcsim reads up to "
            f"{FORMAT_VERSION}. Upgrade mcsim."
        )
