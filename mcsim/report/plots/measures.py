"""A performance measure across the cells of a study."""

from collections.abc import Mapping

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.colors import Normalize
from matplotlib.figure import Figure

from mcsim.analysis.labels import Selection, selected
from mcsim.model import SettingError
from mcsim.model.errors import unknown
from mcsim.report import cubes
from mcsim.report.plots import figures
from mcsim.report.plots.names import Names, Rename
from mcsim.report.tables import remarks

# Each label of these dimensions has its own unit, so their panels share no scale.
_UNLIKE = ("diagnostic", "quantity", "score")


def ideal_of(summary: xr.Dataset, name: str, place: Mapping[str, int]) -> float | None:
    """The value that a measure should have, if there is one."""
    levels = cubes.levels_of(summary)
    level = levels[place.get("level", 0) if len(levels) > 1 else 0]
    if name.endswith("coverage"):
        return level
    if name in ("test_rejection_rate", "size_adjusted_power", "warp_speed_rejection_rate"):
        return 1 - level
    if name.startswith("relative_") and name != "relative_bias":
        return 1.0
    return 0.0 if name.endswith(("bias", "difference", "gain", "se_error")) else None


def mark_ideal(
    panel: Axes, summary: xr.Dataset, name: str, place: Mapping[str, int], names: Names
) -> None:
    """Name the measure on the vertical axis, and draw a line at the value that it should have."""
    if (ideal := ideal_of(summary, name, place)) is not None:
        panel.axhline(ideal, color="0.5", linewidth=0.8, zorder=0)
    panel.set_ylabel(figures.plain(names.measure(name)))


def measure(
    cube: xr.Dataset,
    name: str = "bias",
    against: str | None = None,
    *,
    select: Selection = None,
    rename: Rename = None,
    share_axis: bool = True,
) -> Figure:
    """A measure against a swept setting, with 95% Monte Carlo bands and a line for each estimator.

    `against` defaults to the first setting that has several values. With `share_axis=False`, each
    panel has its own vertical scale.
    """
    whole = cubes.as_summary(cube)
    names, summary = Names(whole, rename), cubes.for_plot(selected(whole, select), against)
    values = cubes.variable(summary, name)
    swept = cubes.swept_dimensions(values)
    against = against or next((each for each in swept if values.sizes[each] > 1), "estimator")
    if against not in values.dims:
        raise SettingError(unknown("dimension", against, values.dims))
    ordered = values[against].dtype.kind in "iuf"
    margins = 1.96 * summary.get(f"{name}_mcse", 0 * values)
    values, margins = (each.sortby(against) if ordered else each for each in (values, margins))
    # The lines are the estimators, or another setting if there is only one estimator.
    several = [x for x in ("estimator", *swept) if x != against and values.sizes.get(x, 1) > 1]
    lines = list(figures.places(values, several[:1], names))
    figure, panels = figures.panels(values, [against, *several[:1]], names)
    figures.share(panels if share_axis else [], "y", _UNLIKE)
    for panel, place in panels:
        x = figures.positions(panel, values[against], names)
        for position, (label, line) in enumerate(lines):
            y, margin = (each.isel(place | line).values for each in (values, margins))
            held, look = ~np.isnan(y), figures.style(position, label)
            if ordered and held.sum() > 1:
                figures.band(panel, x, y, y - margin, y + margin, **look)
            elif held.any():
                shift = 0 if ordered else 0.4 * ((position + 0.5) / len(lines) - 0.5)
                look["linestyle"] = ""
                panel.errorbar(
                    x[held] + shift, y[held], np.nan_to_num(margin[held]), capsize=2, **look
                )
        if not ordered:
            panel.set_xlim(-0.5, len(x) - 0.5)
        panel.set_xlabel(figures.plain(names.dimension(against)))
        mark_ideal(panel, summary, name, place, names)
    return figures.finish(
        figure,
        summary,
        "Bands and bars are 95% Monte Carlo intervals." + remarks.for_figure(summary, name),
    )


def nested_loop(
    cube: xr.Dataset,
    name: str = "bias",
    *,
    select: Selection = None,
    rename: Rename = None,
    share_axis: bool = True,
) -> Figure:
    """All cells along one axis, with the settings drawn below (Rücker and Schwarzer 2014)."""
    whole = cubes.as_summary(cube)
    names, summary = Names(whole, rename), cubes.for_plot(selected(whole, select))
    values = cubes.variable(summary, name)
    swept = [each for each in cubes.swept_dimensions(values) if values.sizes[each] > 1]
    if not swept:
        raise SettingError("A nested-loop plot needs a swept setting with several values.")
    cells = [place for _, place in figures.places(values, swept, names)]
    index = {each: xr.DataArray([cell[each] for cell in cells], dims="cell") for each in swept}
    lines = figures.estimators(values, names)
    figure, panels = figures.panels(
        values, [*swept, "estimator"], names, size=(7.5, 2.2 + 0.45 * len(swept)), across=1
    )
    figures.share(panels if share_axis else [], "y", _UNLIKE)
    edges = np.arange(len(cells) + 1)
    for panel, place in panels:
        for position, (label, line) in enumerate(lines):
            y = values.isel(place | line).isel(index).values
            look = figures.style(position, label, markers=False)
            panel.stairs(y, edges, baseline=None, linewidth=1.5, **look)
        mark_ideal(panel, summary, name, place, names)
    scales = [(panel, panel.get_ylim(), panel.get_yticks()) for panel, _ in panels]
    for panel, (low, high), all_ticks in scales:
        ticks, height = [tick for tick in all_ticks if low <= tick <= high], 0.22 * (high - low)
        for depth, each in enumerate(swept, 1):
            floor, steps = low - depth * height, index[each].values / (values.sizes[each] - 1)
            panel.stairs(
                floor + 0.4 * height * steps, edges, baseline=None, color="0.35", linewidth=0.8
            )
            labels = f"{names.dimension(each)}: {', '.join(names.labels(values[each]))}"
            panel.text(0, floor + 0.5 * height, figures.plain(labels), fontsize=8)
        panel.set(ylim=(low - (len(swept) + 0.15) * height, high), xticks=[], yticks=ticks)
    return figures.finish(figure, summary, remarks.for_figure(summary, name))


def heatmap(
    cube: xr.Dataset, name: str = "rmse", *, select: Selection = None, rename: Rename = None
) -> Figure:
    """Estimators down and cells across, with their values. Darker is further from ideal."""
    whole = cubes.as_summary(cube)
    names, summary = Names(whole, rename), cubes.for_plot(selected(whole, select))
    values = cubes.variable(summary, name)
    swept = cubes.swept_dimensions(values)
    rows, columns = figures.estimators(values, names), list(figures.places(values, swept, names))
    size = (2.6 + 0.75 * len(columns), 1.3 + 0.32 * len(rows))
    figure, panels = figures.panels(values, [*swept, "estimator"], names, size=size, across=1)
    failed = summary.get("n_failed", xr.DataArray(0)) > 0.1 * summary.get("n_run", 0)
    failed = failed.broadcast_like(values)
    for panel, place in panels:
        ideal = ideal_of(summary, name, place) or 0.0
        cells = [[place | row | column for _, column in columns] for _, row in rows]
        table = np.array([[values.isel(cell).item() for cell in row] for row in cells])
        distance = np.abs(table - ideal)
        # One wild cell should not wash out the others.
        alike = values.isel({d: at for d, at in place.items() if d in (*_UNLIKE, "level")})
        scale = Normalize(0, max(np.nanquantile(np.abs(alike - ideal), 0.9), 1e-12))
        image = panel.imshow(distance, cmap="cividis_r", norm=scale, aspect="auto")
        for (row, column), value in np.ndenumerate(table):
            text = "" if np.isnan(value) else f"{value:z.3f}" if abs(value) < 10 else f"{value:.3g}"
            color = "white" if distance[row, column] > 0.45 * (scale.vmax or 0) else "black"
            if failed.isel(cells[row][column]):
                text += "*"
            panel.text(column, row, text, ha="center", va="center", fontsize=8, color=color)
        across = [
            figures.plain(
                title.removeprefix(f"{names.dimension(swept[0])} = ") if len(swept) == 1 else title
            )
            for title, _ in columns
        ]
        panel.set_xticks(range(len(columns)), across, rotation=30, ha="right")
        panel.set_yticks(range(len(rows)), [figures.plain(title) for title, _ in rows])
        figure.colorbar(image, ax=panel, label=f"distance from {ideal:g}", extend="max")
    figure.suptitle(figures.plain(names.measure(name)))
    return figures.finish(
        figure,
        summary,
        "Blank: no value, as where a design lacks a role. *: over a tenth of the fits failed."
        + remarks.for_figure(summary, name),
    )
