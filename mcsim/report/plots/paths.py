"""Estimates along an axis, such as horizons, event times or quantiles."""

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from mcsim.analysis.labels import Selection, selected
from mcsim.analysis.summary import summarize
from mcsim.model import SettingError
from mcsim.model.dimensions.paths import axis_coordinates, paths_along
from mcsim.report import cubes
from mcsim.report.plots import figures
from mcsim.report.plots.measures import mark_ideal
from mcsim.report.plots.names import Names, Rename
from mcsim.report.tables import remarks

_BAND = (0.05, 0.95)
_MOST_MARKERS = 15


def path(
    cube: xr.Dataset,
    name: str = "mean",
    *,
    select: Selection = None,
    rename: Rename = None,
    share_axis: bool = True,
) -> Figure:
    """The mean path against the truth, or any other measure, over the axis of `mcsim.along`.

    Given draws, the bands of the mean and the median hold the middle 90% of the estimates. All
    other bands are 95% Monte Carlo intervals.
    """
    is_centre = name in ("mean", "median")
    has_spread = is_centre and "replication" in cube.dims
    whole = (
        summarize(cube, quantiles=_BAND if has_spread else ())
        if "replication" in cube.dims
        else cube
    )
    names, summary = Names(whole, rename), cubes.for_plot(selected(whole, select))
    values = cubes.variable(summary, name)
    paths = {
        stem: (axis, places)
        for axis in axis_coordinates(values)
        for stem, places in paths_along(values, axis).items()
    }
    if not paths or "parameter" not in values.dims:
        raise SettingError(
            f"This plot needs {name} along an axis. Report the estimates as in "
            "Estimate({'irf': mcsim.along(values, horizon=[1, 6, 12])})."
        )
    margin = 1.96 * summary.get(f"{name}_mcse", 0 * values)
    low, high = values - margin, values + margin
    if has_spread:
        low, high = (summary["quantile"].sel(probability=each) for each in _BAND)
    cells = [str(each) for each in values.dims if each not in ("estimator", "parameter")]
    found = [
        (", ".join(filter(None, [names.label("parameter", stem), title])), stem, place)
        for stem, (_, places) in paths.items()
        for title, place in figures.places(values.isel(parameter=places), cells, names)
    ]
    if not found:
        raise SettingError(f"There are no values of {name} to plot.")
    figure, panels = figures.grid([title for title, _, _ in found])
    stems = [{"path": list(paths).index(stem)} for _, stem, _ in found]
    figures.share(list(zip(panels, stems, strict=True)) if share_axis else [], "y", ["path"])
    lines = figures.estimators(values, names)
    for panel, (_, stem, cell) in zip(panels, found, strict=True):
        axis, places = paths[stem]
        x, place = values[axis].values[places], {**cell, "parameter": places}
        for position, (label, line) in enumerate(lines):
            y, lower, upper = (each.isel(place | line).values for each in (values, low, high))
            if not np.isnan(y).all():
                look = figures.style(position, label, len(x) < _MOST_MARKERS)
                figures.band(panel, x, y, lower, upper, **look)
        if is_centre:
            _draw_truth(panel, x, summary["mean_truth"].isel(place))
        mark_ideal(panel, summary, name, cell, names)
        panel.set_xlabel(figures.plain(names.dimension(axis.removeprefix("setting_"))))
        panel.xaxis.set_major_locator(
            MaxNLocator(7, steps=[1, 2, 5, 10], integer=not (x % 1).any())
        )
    bands = (
        "hold the middle 90% of the estimates" if has_spread else "are 95% Monte Carlo intervals"
    )
    return figures.finish(figure, summary, f"Bands {bands}." + remarks.for_figure(summary, name))


def _draw_truth(panel: Axes, x: np.ndarray, truth: xr.DataArray) -> None:
    y = np.fmax.reduce(truth.transpose(..., "parameter").values.reshape(-1, len(x)))
    if (known := ~np.isnan(y)).any():
        panel.plot(x[known], y[known], color="black", linewidth=1.2, label="truth", zorder=3)
