"""Rejection rates over a grid of hypotheses."""

import numpy as np
import xarray as xr
from matplotlib.figure import Figure

from mcsim.analysis.labels import Selection, selected
from mcsim.model import SettingError
from mcsim.model.layout import GRID_PREFIX
from mcsim.report import cubes
from mcsim.report.plots import figures
from mcsim.report.plots.names import Names, Rename


def _surface(summary: xr.Dataset, axes: int) -> tuple[xr.DataArray, list[str]]:
    if "rejection_surface" not in summary:
        raise SettingError("No estimator of this run has a confidence set with a grid.")
    surface = summary["rejection_surface"]
    grids = [
        name
        for name in map(str, surface.dims)
        if name.startswith(GRID_PREFIX) and surface.sizes[name] > 1
    ]
    if len(grids) != axes:
        raise SettingError(
            f"This plot needs {axes} grid dimension(s) with several values, "
            f"not {grids}. Select one value of the others."
        )
    return surface, grids


def power(cube: xr.Dataset, *, select: Selection = None, rename: Rename = None) -> Figure:
    """The rejection rate against the hypothesised value, with a line for each cell."""
    whole = cubes.as_summary(cube)
    names, summary = Names(whole, rename), cubes.for_plot(selected(whole, select))
    surface, (grid,) = _surface(summary, 1)
    swept, x = cubes.swept_dimensions(surface), surface[grid].values
    figure, panels = figures.panels(surface, [grid, *swept], names, size=(5.5, 3.2), across=2)
    for panel, place in panels:
        for position, (label, line) in enumerate(figures.places(surface, swept, names)):
            y = surface.isel(place | line).values
            margin = 1.96 * summary["rejection_surface_mcse"].isel(place | line).values
            look = figures.style(position, label, len(x) < 15)
            figures.band(panel, x, y, y - margin, y + margin, **look)
        panel.axhline(1 - cubes.levels_of(summary)[0], color="0.5", linewidth=0.8, zorder=0)
        panel.set(
            xlabel=figures.plain(
                f"{names.dimension(grid.removeprefix(GRID_PREFIX))} under the null"
            ),
            ylabel="rejection rate",
            ylim=(0, 1.03),
        )
    return figures.finish(figure, summary, "Bands are 95% Monte Carlo intervals.")


def confidence_set(cube: xr.Dataset, *, select: Selection = None, rename: Rename = None) -> Figure:
    """How often the set holds each point of a two-dimensional grid."""
    whole = cubes.as_summary(cube)
    names, summary = Names(whole, rename), cubes.for_plot(selected(whole, select))
    surface, grids = _surface(summary, 2)
    figure, panels = figures.panels(surface, grids, names, size=(4.4, 3.6), across=2)
    parameters = [name.removeprefix(GRID_PREFIX) for name in grids]
    for panel, place in panels:
        held = (1 - surface.isel(place)).dropna(grids[0], how="all").dropna(grids[1], how="all")
        x, y, z = held[grids[0]].values, held[grids[1]].values, held.transpose(*grids[::-1]).values
        image = panel.pcolormesh(
            x, y, z, cmap="Blues", vmin=0, vmax=1.0, shading="nearest", rasterized=True
        )
        if min(z.shape) > 1 and np.nanmin(z) < 0.95 < np.nanmax(z):
            panel.contour(x, y, z, levels=[0.95], colors="black", linewidths=0.8)
        if "parameter" in summary.dims and set(parameters) <= set(summary["parameter"].values):
            truth = (
                summary["mean_truth"]
                .isel(place, missing_dims="ignore")
                .sel(parameter=parameters)
                .values
            )
            panel.plot(
                *truth,
                "X",
                color=figures.COLORS[4],
                markeredgecolor="black",
                markersize=9,
                label="truth",
            )
        across, up = (figures.plain(names.dimension(each)) for each in parameters)
        panel.set(xlabel=across, ylabel=up)
        figure.colorbar(image, ax=panel, label="share of sets that hold the point")
    return figures.finish(
        figure, summary, "The line encloses the points that 95% of the sets hold."
    )
