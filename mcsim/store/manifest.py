"""`study.json`: what a run folder holds, and how another study differs from it."""

import dataclasses
import json
from collections.abc import Iterable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

from mcsim.model import FolderError
from mcsim.model.description import digest
from mcsim.model.layout import Layout

FORMAT_VERSION = 1


@dataclass(frozen=True)
class Series:
    """One named estimator on one design. Components and layouts are keys into the manifest."""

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

    @property
    def settings(self) -> tuple[Any, ...]:
        """All that identifies the series except its code."""
        return self.name, self.seed, self.stream, self.design, self.estimator, self.scorer

    @property
    def key(self) -> str:
        """The name of its folder of checkpoints."""
        return digest(*self.settings, self.design_code, self.fit_code)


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
        return json.dumps({"format_version": FORMAT_VERSION, **dataclasses.asdict(self)})

    @classmethod
    def from_json(cls, text: str) -> "Manifest":
        """The inverse of `to_json`."""
        fields = json.loads(text)
        check_version(fields.pop("format_version"))
        fields["cells"] = [CellRecord(**cell) for cell in fields["cells"]]
        fields["series"] = {key: Series(**series) for key, series in fields["series"].items()}
        return cls(**fields)

    def difference_from(self, stored: "Manifest", kept: Iterable[str]) -> str | None:
        """Why this study lacks one of these series of the stored one, if it does."""
        by_settings = {series.settings: series for series in self.series.values()}
        for key in (key for key in kept if key not in self.series):
            old = stored.series[key]
            if new := by_settings.get(old.settings):
                return self._code_difference(stored, old, new)
            candidates = [
                self._setting_differences(stored, old, new)
                for new in self.series.values()
                if new.name == old.name
            ]
            if not candidates:
                return f"it has the estimator {old.name!r}, which this study lacks"
            labels = next(cell.labels for cell in stored.cells if key in cell.series)
            if labels and any(
                new.name == old.name and k in stored.series for k, new in self.series.items()
            ):
                cell = ", ".join(f"{name}={label}" for name, label in labels.items())
                return f"it has the cell {cell}, which this study lacks"
            closest = min(candidates, key=len)
            return "; ".join(closest)
        return None

    def _code_difference(self, stored: "Manifest", old: Series, new: Series) -> str:
        design = stored.components[old.design]["_target_"]
        changed = f"design {design}" if old.design_code != new.design_code else ""
        versions = [
            f"{name.removesuffix('_version')} was {stored.attributes[name]}"
            for name in ("mcsim_version", "jax_version")
            if stored.attributes[name] != self.attributes[name]
        ]
        suffix = f" ({', '.join(versions)})" if versions else ""
        return f"the code of the {changed or f'estimator {old.name!r}'} has changed{suffix}"

    def _setting_differences(self, stored: "Manifest", old: Series, new: Series) -> list[str]:
        def flat(manifest: Manifest, series: Series) -> dict[str, Any]:
            settings: dict[str, Any] = {"seed": series.seed}
            settings["common_random_numbers"] = series.stream == 0
            parts = {"design": series.design, f"estimators.{series.name}": series.estimator}
            for prefix, key in (parts | {"scorer": series.scorer}).items():
                described = manifest.components[key] if key else {}
                settings |= {f"{prefix}.{name}": value for name, value in described.items()}
            return settings

        was, now = flat(stored, old), flat(self, new)
        changed = [name for name in was | now if was.get(name) != now.get(name)]
        changed = [name for name in changed if name.endswith("._target_")] or changed
        return [
            f"{name.removesuffix('._target_')} is {str(was.get(name))[:80]} there "
            f"and {str(now.get(name))[:80]} here"
            for name in changed
        ]


def check_version(version: Any) -> None:
    """Refuse a folder that a later release wrote."""
    if version > FORMAT_VERSION:
        raise FolderError(
            f"This run has format version {version}, and this mcsim reads up to "
            f"{FORMAT_VERSION}. Upgrade mcsim."
        )
