"""`study.json`: what one revision of a run folder holds."""

import dataclasses
import json
from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

from mcsim.model import FolderError
from mcsim.model.hashes import digest
from mcsim.model.layout import Layout
from mcsim.store.migrations import from_record

FORMAT_VERSION = 3
Labels = Mapping[str, list[Any]]  # of some swept dimensions
VERSIONED = ("mcsim", "jax", "jaxlib", "numpy", "python")


@dataclass(frozen=True)
class Series:
    """One named estimator on one design. Components, layouts and outlines are keys into a manifest.

    Attributes:
        design_code, fit_code: Hashes of what the design, and the estimator with its scorer,
            compute. They change with the version of JAX.
        design_values, fit_values: Hashes of the floats and arrays that this code is given.
        design_source, fit_source: Hashes of the user's source, which no version changes.
        variant: Numbers the series of a study that differ only where no hash can see.
        outline: The names and shapes of the sample's truth and latent part, for a JAX estimator.
        design_files: A hash of the files that the design's Python code names.
        timeout, skip_unsuitable: Those options, where they bear on its rows.
        generation: It grows when an estimator must be computed again although no hash has changed.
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
    # Nor has format 2 these.
    outline: str | None = None
    design_files: str | None = None
    timeout: float | None = None
    skip_unsuitable: bool = False
    generation: int = 0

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
        fit = self.name, self.estimator, self.scorer, self.fit_code, self.fit_values
        return *self.samples, *fit, self.timeout, self.skip_unsuitable

    @property
    def key(self) -> str:
        """The name of its checkpoints. Earlier formats made it otherwise."""
        return digest(*self.computation, self.design_files, self.variant, self.generation)


@dataclass(frozen=True)
class CellRecord:
    """One point of the sweep. `settings` has those that its named variants set."""

    labels: dict[str, Any]
    series: list[str]
    replications: int
    settings: dict[str, Any] = field(default_factory=dict)


@dataclass(frozen=True)
class RunRecord:
    """How one run of a revision was made. Its paths have forward slashes.

    Attributes:
        command: The words of the command, or none if the study came from a notebook or the like.
        script: The file that Python was given, if it was the user's.
        out: The last part of the folder's path.
        sources: For each of the user's files, the name of its copy in the folder.
        named: A hash of each further file that the source names, such as a data file.
        turn: The number of studies like it that its script had run before.
        roots: The folders in which the sources were found as modules or configs.
        fits: Those that it computed.
    """

    started: str
    command: list[str]
    script: str | None
    directory: str
    out: str
    sources: dict[str, str]
    roots: list[str]
    packages: dict[str, str]
    platform: str
    named: dict[str, str]
    turn: int
    fits: int = 0
    seconds: float = 0.0
    peak_bytes: int = 0


@dataclass(frozen=True)
class Manifest:
    """All that is needed to make the cube of draws from checkpoints, and to replay it.

    Attributes:
        axes: The labels of each swept setting, and of each axis of variants.
        joint: For each dimension of settings that move together, their names.
        implied: For each setting that variants set, their axis.
        stopping: A hash of the rule by which `until` stops its cells.
        earlier_seconds: The time of the earlier revisions, if it took rows from them.
    """

    axes: dict[str, list[Any]]
    cells: list[CellRecord]
    series: dict[str, Series]
    components: dict[str, Any]
    layouts: dict[str, Any]
    attributes: dict[str, Any]
    format_version: int = FORMAT_VERSION
    joint: dict[str, list[str]] = field(default_factory=dict)
    implied: dict[str, str] = field(default_factory=dict)
    outlines: dict[str, Any] = field(default_factory=dict)
    stopping: str = ""
    revision: int = 1
    runs: list[RunRecord] = field(default_factory=list)
    earlier_seconds: float = 0.0

    @cached_property
    def identity(self) -> str:
        """Changes whenever the cube of draws would."""
        cells = [(cell.labels, cell.series, cell.replications) for cell in self.cells]
        further = [self.joint, self.implied] if self.format_version > 2 else []
        return digest(list(self.axes.items()), cells, *further)

    @cached_property
    def request(self) -> str:
        """Equal for the runs of one revision, wherever `until` has stopped them so far."""
        cells = [(cell.labels, cell.series) for cell in self.cells]
        extent = self.attributes["replications"], self.stopping
        return digest(list(self.axes.items()), self.joint, self.implied, cells, extent)

    @cached_property
    def dimensions(self) -> dict[str, list[Any]]:
        """The labels of each swept dimension. Those of a joint one are tuples."""
        together = {name: each for each, names in self.joint.items() for name in names}
        found = {together.get(name, name): labels for name, labels in self.axes.items()}
        for name in self.joint:
            found[name] = list(dict.fromkeys(self.place(cell)[name] for cell in self.cells))
        return found

    def place(self, cell: CellRecord) -> dict[str, Any]:
        """A cell's label on each dimension, beside those of its settings."""
        points = {name: tuple(cell.labels[x] for x in own) for name, own in self.joint.items()}
        return cell.labels | points

    def layout(self, series: str) -> Layout | None:
        """The layout of a series' rows."""
        key = self.series[series].layout
        return None if key is None else Layout(self.layouts[key])

    def widths(self) -> dict[str, int]:
        """The length of a row in each series that has rows."""
        return {key: layout.width for key in self.series if (layout := self.layout(key))}

    def wanted(self) -> dict[str, range]:
        """The replications that its cells need of each series that has rows."""
        stops: dict[str, int] = {}
        for cell in self.cells:
            stops |= {key: max(stops.get(key, 0), cell.replications) for key in cell.series}
        return {key: range(stop) for key, stop in stops.items() if self.series[key].layout}

    def rebuilt(self, key: str) -> Any:
        """The design, estimator or scorer that is recorded under this key."""
        return from_record(self.components[key], self.format_version)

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
        fields["runs"] = [RunRecord(**run) for run in fields.get("runs", ())]
        return cls(**fields)

    @cached_property
    def versions(self) -> str:
        """The versions that can change a draw, in words."""
        return ", ".join(f"{name} {self.attributes[f'{name}_version']}" for name in VERSIONED)

    @property
    def estimators(self) -> list[str]:
        """Their names."""
        keys = (key for cell in self.cells for key in cell.series)
        return list(dict.fromkeys(self.series[key].name for key in keys))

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
        cells = [c for c in self.cells if all(self.place(c)[x] in labels[x] for x in labels)]
        series = {key: self.series[key] for cell in cells for key in cell.series}
        return dataclasses.replace(self, cells=cells, series=series)

    def with_series(self, changed: Mapping[str, Series]) -> "Manifest":
        """The same study, with these in place of some series, under their own keys."""
        keys = {key: series.key for key, series in changed.items()}
        cells = [
            dataclasses.replace(cell, series=[keys.get(key, key) for key in cell.series])
            for cell in self.cells
        ]
        series = {keys.get(key, key): changed.get(key, x) for key, x in self.series.items()}
        return dataclasses.replace(self, cells=cells, series=series)


def check_version(version: Any) -> None:
    """Refuse a folder that a later release wrote."""
    if version > FORMAT_VERSION:
        raise FolderError(
            f"This run has format version {version}, and this mcsim reads up to "
            f"{FORMAT_VERSION}. Upgrade mcsim."
        )
