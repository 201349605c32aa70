"""A `Surface`: against one setting, as a map of two, and where one estimator beats another."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import xarray as xr
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.colors import ListedColormap, Normalize
from matplotlib.figure import Figure
from matplotlib.patches import Patch
from matplotlib.ticker import LogLocator, MaxNLocator, NullFormatter

from mcsim.analysis.entries import is_share
from mcsim.analysis.labels import dimension_of
from mcsim.analysis.statistics import Z_95
from mcsim.analysis.surfaces.surface import Surface
from mcsim.model import SettingError
from mcsim.report import cubes
from mcsim.report.plots import figures
from mcsim.report.plots.measures import ideal_of, mark_ideal
from mcsim.report.plots.names import Names, Rename

_STEPS = 30
_SHADES = ListedColormap(colormaps["Oranges"](np.linspace(0, 0.75, 256)))  # light enough for black


def curve(
    surface: Surface, against: str, *, at: Mapping[str, Any] | None = None, rename: Rename = None
) -> Figure:
    """The fitted measure against one setting, with 95% bands.

    The other settings are held `at` the values given, and else averaged over the box.
    """
    fitted, (x,), names, note = _on_grid(surface, [against], at, rename)
    values, margins = fitted[surface.measure], Z_95 * fitted[f"{surface.measure}_mcse"]
    figure, panels = figures.panels(values, [x, "estimator"], names, size=(4.4, 3.2))
    figures.share(panels, "y")
    possible = (0, 1) if is_share(surface.measure) else (-np.inf, np.inf)
    for panel, place in panels:
        side = surface.box.sides[x]
        steps = figures.positions(panel, values[x], names) if side.values else values[x].values
        for position, (label, line) in enumerate(figures.estimators(values, names)):
            y, margin = (each.isel(place | line).values for each in (values, margins))
            look = figures.style(position, label, markers=bool(side.values))
            if not side.is_numeric:
                look["linestyle"] = ""
                panel.errorbar(steps, y, margin, capsize=2, **look)
                continue
            limits = np.clip([y - margin, y + margin], *possible)
            panel.plot(steps, y, **look)
            panel.fill_between(steps, *limits, color=look["color"], alpha=0.18, linewidth=0)
        panel.set_xlabel(figures.plain(names.dimension(x)))
        if side.log and not side.values:
            _log_scale(panel, "x")
        mark_ideal(panel, surface.summary, surface.measure, {}, names)
    return figures.finish(figure, surface.summary, f"Bands are 95% intervals of the fit.{note}")


def contours(
    surface: Surface, x: str, y: str, *, at: Mapping[str, Any] | None = None, rename: Rename = None
) -> Figure:
    """The fitted measure as a map of two settings, with `at` as in `curve`."""
    fitted, axes, names, note = _on_grid(surface, [x, y], at, rename)
    values = fitted[surface.measure]
    figure, panels = figures.panels(values, axes, names, size=(4.4, 3.6), across=2)
    ideal = ideal_of(surface.summary, surface.measure, {})
    is_low_bad = ideal is not None and ideal - values.min() > values.max() - ideal
    error = float(fitted[f"{surface.measure}_mcse"].median())
    # Lines that are closer than the fit's error would draw its noise.
    low, high = float(values.min()) - error, float(values.max()) + error
    steps = int(np.clip((high - low) / (4 * error + 1e-300), 1, 7))
    lines = MaxNLocator(steps, steps=[1, 2, 5, 10]).tick_values(low, high)
    look: dict[str, Any] = {
        "norm": Normalize(low, high),
        "cmap": _SHADES.reversed() if is_low_bad else _SHADES,
    }
    is_smooth = all(surface.box.sides[each].is_numeric for each in axes)
    for panel, place in panels:
        grid = _grid_on(panel, surface, values.isel(place), axes, names)
        shading: Any = "gouraud" if is_smooth else "nearest"
        image = panel.pcolormesh(*grid, shading=shading, rasterized=True, **look)
        if is_smooth and np.nanmax(grid[2]) - np.nanmin(grid[2]) > 4 * error:
            panel.clabel(panel.contour(*grid, lines, colors="black", linewidths=0.7), fontsize=8)
    figure.colorbar(image, ax=figure.axes, label=figures.plain(names.measure(surface.measure)))
    return figures.finish(figure, surface.summary, f"The fit's typical error is {error:.2g}.{note}")


def winner(
    surface: Surface, x: str, y: str, *, at: Mapping[str, Any] | None = None, rename: Rename = None
) -> Figure:
    """Where an estimator beats the reference, where it loses, and where the fit cannot tell.

    The surface is that of `mse_difference` or of a relative measure, such as `relative_rmse`.
    """
    name, reference = surface.measure, surface.summary[surface.measure].attrs.get("reference")
    if not reference or name == "bias_difference":
        raise SettingError("This plot needs a surface of relative_rmse, or of another comparison.")
    fitted, axes, names, note = _on_grid(surface, [x, y], at, rename)
    gain = (ideal_of(surface.summary, name, {}) or 0.0) - fitted[name]
    scores = (-gain if name == "precision_gain" else gain) / fitted[f"{name}_mcse"]
    figure, panels = figures.panels(scores, axes, names, size=(4.4, 3.6), across=2)
    colors = figures.COLORS[4], "0.93", figures.COLORS[0]
    for panel, place in panels:
        *steps, own = _grid_on(panel, surface, scores.isel(place), axes, names)
        panel.contourf(*steps, np.clip(own, -9, 9), [-10, -Z_95, Z_95, 10], colors=colors)
    other = figures.plain(names.label("estimator", reference))
    labels = f"loses to {other}", "too close to tell", f"beats {other}"
    patches = [Patch(color=color, label=label) for color, label in zip(colors, labels, strict=True)]
    figure.legend(handles=patches, loc="outside upper center", ncols=3, frameon=False, fontsize=9)
    note = f"By {names.measure(name)}, at the 95% level point by point.{note}"
    return figures.finish(figure, surface.summary, note)


def _on_grid(
    surface: Surface, shown: Sequence[str], at: Mapping[str, Any] | None, rename: Rename
) -> tuple[xr.Dataset, list[str], Names, str]:
    """The fit on a grid of these settings, their names, and a note on the others."""
    if not isinstance(surface, Surface):
        raise SettingError("This plot takes what mcsim.surface returns.")
    sides = surface.box.sides
    axes = [dimension_of(each, sides) for each in shown]
    held = {dimension_of(key, sides): value for key, value in (at or {}).items()}
    if len({*axes, *held}) < len(axes) + len(held):
        raise SettingError("A setting is named twice.")
    grid = {x: list(sides[x].values or sides[x].at(np.linspace(0, 1, _STEPS))) for x in axes}
    fitted, names = surface.predict(**held, **grid), Names(surface.summary, rename)
    if "estimator" in fitted.coords and "estimator" not in fitted.dims:
        fitted = fitted.expand_dims("estimator")
    note = "".join(f" {names.dimension(name)} = {value}." for name, value in held.items())
    if others := [names.dimension(name) for name in sides if name not in (*axes, *held)]:
        note += f" Averaged over {', '.join(others)}."
    return cubes.for_plot(fitted), axes, names, " ".join([note, *surface.notes])


def _grid_on(
    panel: Axes, surface: Surface, values: xr.DataArray, axes: Sequence[str], names: Names
) -> list[np.ndarray]:
    """Label a map's axes. Returns their steps, and the values with a row for each step of y."""
    steps = []
    for name, letter in zip(axes, "xy", strict=True):
        side = surface.box.sides[name]
        panel.set(**{f"{letter}label": figures.plain(names.dimension(name))})
        steps.append(values[name].values if side.is_numeric else np.arange(len(side.values)))
        if not side.is_numeric:
            labels = [*map(figures.plain, names.labels(values[name]))]
            getattr(panel, f"set_{letter}ticks")(steps[-1], labels)
        elif side.log:
            _log_scale(panel, letter)
    return [*steps, values.transpose(*axes[::-1]).values]


def _log_scale(panel: Axes, letter: str) -> None:
    """With ticks as plain numbers."""
    panel.set(**{f"{letter}scale": "log"})
    axis = getattr(panel, f"{letter}axis")
    axis.set_major_locator(LogLocator(subs=(1, 2, 5)))
    axis.set_major_formatter("{x:g}")
    axis.set_minor_formatter(NullFormatter())
