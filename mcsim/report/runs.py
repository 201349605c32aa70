"""A run folder as a reader sees it, and the tables that describe it."""

import dataclasses
import json
import logging
import os
import warnings
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

import pandas as pd
import xarray as xr

from mcsim.analysis.comparison import read_comparison
from mcsim.analysis.labels import selected
from mcsim.analysis.summary import summarize
from mcsim.model import FolderError, SettingError
from mcsim.model.dimensions.box import BOX, POINT
from mcsim.model.errors import unknown
from mcsim.model.flags import FLAGS
from mcsim.model.settings.coercion import coerce
from mcsim.report import cubes
from mcsim.report.tables import remarks
from mcsim.report.tables.formats import Table
from mcsim.report.tables.performance import asked_measures, check_wording, default_measures, table
from mcsim.report.tables.published import Verdict, side_by_side
from mcsim.report.tables.text import paragraph
from mcsim.store.folder import RunFolder
from mcsim.store.netcdf import read_cube
from mcsim.study.combining import combine
from mcsim.study.loading import fits_in_memory, summarize_by_cell

_ROBUST = ("median_bias", "median_absolute_error", "iqr")
_ELSEWHERE = ("mean_score", "n_run")
_WORDING = ("caption", "rename", "digits", "label", "notes", "mcse", "percent")
_MOST_SURFACE_POINTS = 12
_log = logging.getLogger("mcsim")


@dataclass(frozen=True)
class Run:
    """A summary, with the draws and the comparison where there are any."""

    path: Path
    summary: xr.Dataset
    draws: xr.Dataset | None
    comparison: pd.DataFrame | None

    @classmethod
    def load(
        cls,
        path: str | os.PathLike[str] | RunFolder,
        with_draws: bool = True,
        settings: Mapping[str, Any] | None = None,
    ) -> "Run":
        """Read a folder, which may be unfinished or hold only a summary.

        `settings` are arguments of `summarize`, in place of the run's own.
        """
        folder, draws = path if isinstance(path, RunFolder) else RunFolder(path), None
        if with_draws and (folder.manifest_file.exists() or folder.draws_file.exists()):
            draws = folder.draws() if fits_in_memory(folder) else None
            summary = _summary_of(draws, folder, settings or {})
        elif settings:
            raise SettingError(f"Further measures need the draws, which {folder.path} lacks.")
        else:
            summary = read_cube(folder.summary_file)
        compared = folder.has_comparison() and summary.attrs["finished"]
        return cls(
            folder.path,
            summary,
            draws,
            read_comparison(folder.comparison_file) if compared else None,
        )

    @classmethod
    def combined(cls, paths: Sequence[str], settings: Mapping[str, Any]) -> "Run":
        """Several folders as one run, with the summary settings of the first."""
        draws = combine(paths)
        stored = dict(json.loads(draws.attrs["config"]).get("summary", {}))
        if stored.pop("measures", None) and "measures" not in settings:
            _log.warning("The runs' own measures are left out. --own-measure computes them.")
        return cls(Path(paths[0]), summarize(draws, **stored | dict(settings)), draws, None)

    @property
    def config(self) -> dict[str, Any]:
        """The settings of the run."""
        return dict(json.loads(self.summary.attrs["config"]))

    @property
    def title(self) -> str:
        """The experiment and its description."""
        return ": ".join(
            filter(None, (self.summary.attrs.get(key) for key in ("experiment", "description")))
        )

    @property
    def verdict(self) -> Verdict | None:
        """How a reproduction has turned out, or None for another run."""
        if self.comparison is None:
            return None
        return Verdict.of(self.comparison)

    def tables(self, layout: Mapping[str, Any] | None = None) -> list[Table]:
        """The table that the user laid out, or else those that the run calls for."""
        # `table` warns of what its notes say too, and a report prints those.
        with warnings.catch_warnings(action="ignore", category=UserWarning):
            return self._tables(layout)

    def _tables(self, layout: Mapping[str, Any] | None) -> list[Table]:
        if layout and set(layout) == {"select"} and not self.config.get("table"):
            chosen = dataclasses.replace(self, summary=selected(self.summary, layout["select"]))
            return chosen.default_tables()
        if layout and not self._is_reworded_reproduction(layout):
            base = dict(self.config.get("table") or {})
            if layout.keys() & {"measures", "rows", "columns", "panels"}:  # its wording stays
                base = {key: base[key] for key in base.keys() & set(_WORDING)}
            merged = {k: {**(base.get(k) or {}), **layout.get(k, {})} for k in ("rename", "select")}
            settings = {"caption": self.title, **base, **layout, **merged}
            return [table(self.summary, **settings)]
        if self.comparison is not None:
            level = remarks.explain_level(self.summary, list(self.comparison["statistic"]))
            notes = [*filter(None, [level]), *cubes.warnings_of(self.summary)]
            if failures := remarks.explain_failures(self.summary):
                notes.append(f"{int(self.summary['n_run'].sum()):,} fits were run. {failures}")
            wording = {"caption": self.title, **(layout or {})}
            main = [side_by_side(self.comparison, self.config["published"], notes, **wording)]
        elif own := self.config.get("table"):
            try:
                main = [table(self.summary, **{"caption": self.title, **own})]
            except SettingError as error:  # such as a layout for measures that have no values
                _log.warning("The experiment's table cannot be made: %s", error)
                main = self.default_tables()
        else:
            main = self.default_tables()
        return main + self._heavy_tailed_table()

    def _is_reworded_reproduction(self, layout: Mapping[str, Any]) -> bool:
        wording = {"caption", "label", "notes", "rename"}
        return self.comparison is not None and layout.keys() <= wording

    def default_tables(self) -> list[Table]:
        """A table for each kind of result."""
        if BOX in self.summary.attrs and self.summary.sizes.get(POINT, 0) > 1:
            return [self._over_the_box()]
        unjudged = (self.summary["mean"].notnull() & self.summary["mean_truth"].isnull()).any()
        asked = asked_measures(self.summary)
        of_tests = ["test_rejection_rate", "size_adjusted_power", "warp_speed_rejection_rate"]
        main = [name for name in default_measures(self.summary) if name not in asked + of_tests]
        plain = ["mean", "sd"] if unjudged and "mean" not in main else []
        has = partial(cubes.has_values, self.summary)
        groups = {
            self.title: [name for name in (*main, "mean_set_share") if name not in _ELSEWHERE],
            "Estimates, some of which have no true value of that name": plain,
            "Quantiles and further measures": [name for name in asked if name not in of_tests],
            "Rejection rates": of_tests,
            "Scores": ["mean_score"],
        }
        if has("rejection_surface"):
            surface = self.summary["rejection_surface"]
            if surface.size <= _MOST_SURFACE_POINTS * self.summary["n_run"].size:
                groups["Rejection rates by hypothesis"] = ["rejection_surface"]
        tables = []
        for caption, wanted in groups.items():
            if names := list(filter(has, wanted)):
                columns = ["quantity"] if names == ["mean_score"] else None
                tables.append(table(self.summary, names, caption=caption, columns=columns))
        return tables or [
            table(self.summary.assign(done=self.summary["n_run"]), "done", caption=self.title)
        ]

    def _over_the_box(self) -> Table:
        """A row for each of hundreds of points would say nothing."""
        summary, averages = self.summary, {}
        has = partial(cubes.has_values, summary)
        names = [*filter(has, default_measures(summary))]
        for name in [*names, *filter(has, (f"{flag}_rate" for flag in FLAGS))]:
            averages[name] = summary[name].mean(POINT, keep_attrs=False)
            squares = (summary[f"{name}_mcse"] ** 2).mean(POINT)
            averages[f"{name}_mcse"] = (squares / summary[name].count(POINT)) ** 0.5
        totals = summary[["n_run", "n_failed", "status_count"]].sum(POINT, keep_attrs=True)
        note = (
            f"Averages over the {summary.sizes[POINT]:,} points of the box. For how they vary, use "
            "mcsim.surface, or --plot curve and --plot contours."
        )
        return table(totals.assign(averages), names, caption=self.title, notes=note)

    def _heavy_tailed_table(self) -> list[Table]:
        flagged = self.summary["heavy_tailed"]
        if not flagged.any() or BOX in self.summary.attrs:
            return []
        names = [name + suffix for name in _ROBUST for suffix in ("", "_mcse")]
        caption = "Median measures of the cells whose moments a few replications dominate"
        return [table(self.summary[names].where(flagged), _ROBUST, caption=caption)]

    def render(
        self, form: str, layout: Mapping[str, Any] | None = None, width: int | None = None
    ) -> str:
        """The tables as `text`, `markdown`, `latex` or `tabular`, or the first of them as `csv`."""
        tables, verdict = self.tables(layout), self.verdict
        if layout and not self._is_reworded_reproduction(layout):
            verdict = None
        if form == "text":
            parts = [each.to_text(width) for each in tables]
            if verdict:  # at the end too, which is what a terminal still shows
                caveats = "".join(
                    f"{paragraph(x, width)}\n" for x in cubes.warnings_of(self.summary)
                )
                opening = verdict.to_text(width, with_causes=False)
                parts = [opening, *parts, verdict.to_text(width) + caveats]
            return "\n".join(parts)
        if form == "markdown":
            return "\n".join(each.to_markdown() for each in [verdict, *tables] if each)
        if verdict:
            notes = [verdict.tally, *verdict.causes, *tables[0].notes]
            tables[0] = dataclasses.replace(tables[0], notes=notes)
        if form in ("latex", "tabular"):
            return "\n".join(each.to_latex(bare=form == "tabular") for each in tables)
        if others := [each.caption for each in tables[1:]]:
            _log.warning("CSV holds one table. Use --measures for: %s.", "; ".join(others))
        _log.warning("%s", "\n".join(tables[0].notes))  # CSV has no place for notes
        return tables[0].to_csv()


def _summary_of(
    draws: xr.Dataset | None, folder: RunFolder, changes: Mapping[str, Any]
) -> xr.Dataset:
    """Summarize a folder's draws, which are None if they do not fit in memory.

    Reading a folder must run no code that it names, so the user's own measures are copied from
    the stored summary.
    """
    if draws is None:
        _log.warning(
            "The draws do not fit in memory, so there are no plots of them,"
            " and no list of failed fits."
        )
        if not changes and folder.has_current_summary():
            return read_cube(folder.summary_file)
    attributes = folder.attributes() if draws is None else draws.attrs
    settings = dict(json.loads(attributes["config"]).get("summary", {}))
    own = [
        name
        for name in settings.pop("measures", None) or ()
        if name not in changes.get("measures", ())
    ]
    settings |= changes
    summary = summarize_by_cell(folder, settings) if draws is None else summarize(draws, **settings)
    stored = read_cube(folder.summary_file) if own and folder.summary_file.exists() else None
    is_current = stored is not None and stored.attrs["study"] == summary.attrs["study"]
    for name in own:
        if stored is not None and is_current and summary.attrs["finished"] and name in stored:
            for each in (name, f"{name}_mcse"):
                summary[each] = summary["mean"].dims, stored[each].values, stored[each].attrs
        else:
            _log.warning("The run has not stored %s yet. --own-measure computes it.", name)
    return summary


def runs_in(path: str | os.PathLike[str], settings: Mapping[str, Any] | None = None) -> list[Run]:
    """The run in a folder, or the runs below it."""
    root = Path(path).expanduser()
    names = ("study.json", "summary.nc", "draws.nc")
    if any((root / name).exists() for name in names):
        return [Run.load(root, settings=settings)]
    # Two levels are tried first, so that a wrong path does not start a search of a whole disk.
    if not any(any(root.glob(depth + name)) for depth in ("*/", "*/*/") for name in names):
        raise FolderError(f"{root} is not a run folder: it has none of {', '.join(names)}.")
    below = {file.parent for name in ("study.json", "summary.nc") for file in root.rglob(name)}
    archives = {folder / "revisions" for folder in below}
    runs = [folder for folder in below if folder.parent not in archives]
    return [Run.load(folder, settings=settings) for folder in sorted(runs)]


def check_table_settings(settings: Any, summary: xr.Dataset) -> None:
    """Refuse a mistake in an experiment's `table` block before the run, not after it."""
    valid = ("measures", "rows", "columns", "panels", "select", *_WORDING)
    if not isinstance(settings, Mapping):
        raise SettingError(f"`table` must map some of {', '.join(valid)} to values.")
    if wrong := [name for name in settings if name not in valid]:
        raise SettingError(unknown("table setting", wrong[0], valid))
    for key in ("measures", "rows", "columns", "panels"):
        if not isinstance(settings.get(key, []), list):
            raise SettingError(f"table.{key} must be a list, as in table.{key}=[{settings[key]}].")
    for name in settings.get("measures", ()):
        cubes.variable(summary, name)
    placed = [name for key in ("rows", "columns", "panels") for name in settings.get(key, ())]
    dimensions = cubes.texts_along(summary, *summary.dims)
    if wrong := [name for name in placed if name not in ("measure", *dimensions)]:
        raise SettingError(unknown("dimension", wrong[0], dimensions))
    selected(summary, coerce("table.select", settings.get("select", {}), dict[str, Any]))
    check_wording(summary, **{name: settings[name] for name in _WORDING if name in settings})
