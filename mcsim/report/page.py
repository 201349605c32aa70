"""One HTML file with all that there is to say about a run. It loads nothing from elsewhere."""

import base64
import contextlib
import json
from collections.abc import Callable, Iterator, Mapping, Sequence
from functools import partial
from typing import Any

import jinja2
import pandas as pd
import xarray as xr
from matplotlib.figure import Figure

from mcsim.analysis.labels import Selection, selected
from mcsim.analysis.outcomes import failures
from mcsim.analysis.surfaces.surface import surface
from mcsim.model import McsimError, SettingError
from mcsim.model.dimensions.box import BOX
from mcsim.model.dimensions.paths import axis_coordinates
from mcsim.report import cubes, plots
from mcsim.report.plots.figures import as_png
from mcsim.report.plots.reproductions import against_published
from mcsim.report.runs import Run
from mcsim.report.tables.published import Verdict, reproductions, scoreboard

_MOST_PARAMETERS = 6
_MOST_LINES = 6
_MOST_FAILURES = 25
_NOT_PROVENANCE = ("config", "description", "caveat", "experiment", "warnings")


def html_page(runs: Sequence[Run], layout: Mapping[str, Any] | None = None) -> str:
    """Settings, provenance, failures, tables and plots."""
    templates = jinja2.Environment(
        loader=jinja2.PackageLoader("mcsim.report", "."), autoescape=True
    )
    compared = reproductions([run.comparison for run in runs if run.comparison is not None])
    overall = None
    if len(compared) > 1:
        together = pd.concat(compared)
        overall = {
            "verdict": Verdict.of(together),
            "scoreboard": scoreboard(together).to_html(),
            "comparison": _comparison_picture(together),
        }
    sections = [_section(run, layout) for run in runs]
    return templates.get_template("page.html").render(runs=sections, overall=overall) + "\n"


def _as_picture(figure: Figure) -> str:
    return base64.b64encode(as_png(figure)).decode()


def _comparison_picture(comparison: pd.DataFrame | None) -> str | None:
    if comparison is None or comparison["reproduced"].isna().all():
        return None
    return _as_picture(against_published(comparison))


def _section(run: Run, layout: Mapping[str, Any] | None) -> dict[str, Any]:
    summary = run.summary
    tables = run.tables(layout)
    if run.comparison is not None and not layout:
        tables += run.default_tables()
    listed = None if run.draws is None else failures(run.draws).head(_MOST_FAILURES)
    return {
        "title": run.title or run.path.name,
        "verdict": run.verdict,
        "comparison": _comparison_picture(run.comparison),
        "warnings": cubes.warnings_of(summary),
        "tables": [table.to_html() for table in tables],
        "figures": [
            (title, _as_picture(figure))
            for title, figure in figures_of(run, (layout or {}).get("select"))
        ],
        "outcomes": cubes.status_counts(summary),
        "failed": int(summary["n_failed"].sum()),
        "failures": None if listed is None or listed.empty else listed.to_dict("split"),
        "provenance": {
            key: value for key, value in summary.attrs.items() if key not in _NOT_PROVENANCE
        },
        "settings": json.dumps(run.config, indent=2, ensure_ascii=False),
    }


def figures_of(run: Run, select: Selection = None) -> Iterator[tuple[str, Figure]]:
    """The plots that suit this run, each with its title."""
    if BOX in run.summary.attrs:
        yield from _figures_of_box(selected(run.summary, select))
        return
    summary = cubes.for_plot(selected(run.summary, select))
    swept = [name for name in cubes.swept_dimensions(summary["bias"]) if summary.sizes[name] > 1]
    few = summary.isel(parameter=slice(_MOST_PARAMETERS))
    draw: Callable[..., Figure] = plots.nested_loop if len(swept) > 2 else plots.measure
    if few.sizes["estimator"] > _MOST_LINES:
        draw = plots.heatmap
    drawers = {title: partial(draw, few, title.lower()) for title in ("Bias", "RMSE", "Coverage")}
    if axis_coordinates(summary):
        drawers = {
            f"{x} along the path": partial(plots.path, summary, x.lower())
            for x in ("Mean", *drawers)
        }
    drawers["Rejection rates"] = partial(plots.measure, summary, "test_rejection_rate")
    drawers["Size-adjusted power"] = partial(plots.measure, summary, "size_adjusted_power")
    drawers["Power"] = partial(plots.power, summary)
    drawers["Confidence sets"] = partial(plots.confidence_set, summary)
    if run.draws is not None:
        draws = _first_cell(cubes.for_plot(selected(run.draws, select)), summary)
        cell = ", ".join(f"{name} = {cubes.label_texts([draws[name].item()])[0]}" for name in swept)
        where = f" at {cell}" if cell else ""
        drawers[f"Sampling densities{where}"] = partial(
            plots.density, draws.isel(parameter=slice(_MOST_PARAMETERS))
        )
        drawers[f"Intervals{where}"] = partial(
            plots.zipper, draws.isel(parameter=slice(3)), level=cubes.levels_of(summary)[0]
        )
    for title, drawer in drawers.items():
        with contextlib.suppress(SettingError):  # the run has nothing of this kind
            yield title, drawer()


def _figures_of_box(summary: xr.Dataset) -> Iterator[tuple[str, Figure]]:
    """The main measure against each setting."""
    names = ("coverage", "test_rejection_rate", "bias", "mean")
    name = next((each for each in names if cubes.has_values(summary, each)), "mean")
    with contextlib.suppress(McsimError):  # too few points, or too many panels
        fitted = surface(summary.isel(parameter=slice(_MOST_PARAMETERS)), name)
        for setting in fitted.box.sides:
            yield f"{name} against {setting}", plots.curve(fitted, setting)


def _first_cell(draws: xr.Dataset, summary: xr.Dataset) -> xr.Dataset:
    was_run = summary["n_run"].sum("estimator") > 0
    first = was_run.argmax(...) if was_run.ndim else {}
    return draws.isel({name: [int(position)] for name, position in dict(first).items()})
