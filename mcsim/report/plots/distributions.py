"""Plots of single replications and of their distribution."""

import numpy as np
import xarray as xr
from matplotlib.figure import Figure
from scipy import special, stats

from mcsim.analysis.labels import Selection, selected
from mcsim.model import SettingError, Status
from mcsim.report import cubes
from mcsim.report.plots import figures
from mcsim.report.plots.names import Names, Rename
from mcsim.study.replays import Replay

_MOST_POINTS = 2000


def _valid(draws: xr.Dataset, select: Selection) -> xr.Dataset:
    if "replication" not in draws.dims:
        raise SettingError("This plot needs the draws, not their summary.")
    draws = cubes.for_plot(selected(draws, select))
    ok = draws["status"] == Status.OK if "status" in draws else True
    return draws.assign(
        estimate=draws["estimate"].where(ok), truth=draws["truth"].broadcast_like(draws["estimate"])
    )


def density(
    draws: xr.Dataset, *, select: Selection = None, rename: Rename = None, share_axis: bool = True
) -> Figure:
    """The sampling density of each estimator, with the truth. A parameter has one axis."""
    names, draws = Names(draws, rename), _valid(draws, select)
    estimate = draws["estimate"]
    lines = figures.estimators(estimate, names)
    figure, panels = figures.panels(estimate, ["estimator", "replication"], names)
    figures.share(panels if share_axis else [], "x", ["parameter"])
    for panel, place in panels:
        for position, (label, line) in enumerate(lines):
            values = estimate.isel(place | line).dropna("replication").values[:100_000]
            look = figures.style(position, label, markers=False)
            if not len(values):
                continue
            low, first, third, high = np.quantile(values, [0.005, 0.25, 0.75, 0.995])
            if third - first <= 1e-12 * abs(third):
                panel.axvline(first, **look)
                continue
            # A bandwidth from the quartiles, so that a few wild draws do not flatten the curve.
            spread = third - first
            width = 0.9 * spread / 1.34 * len(values) ** -0.2
            x = np.linspace(
                max(low - 2 * width, first - 4 * spread),
                min(high + 2 * width, third + 4 * spread),
                200,
            )
            panel.plot(x, stats.gaussian_kde(values, width / values.std(ddof=1))(x), **look)
        if (truth := draws["truth"].isel(place)).notnull().any():
            panel.axvline(float(truth.mean()), color="0.4", linewidth=0.9, label="truth")
        panel.set(xlabel="estimate", ylabel="density", ylim=(0, None))
    return figures.finish(
        figure, draws, "Curves end at the 0.5% tails, or four interquartile ranges out."
    )


def zipper(
    draws: xr.Dataset,
    *,
    level: float = 0.95,
    select: Selection = None,
    rename: Rename = None,
    share_axis: bool = True,
) -> Figure:
    """Each interval less the truth, ranked by how far it is from missing (Morris et al. 2019)."""
    names, draws = Names(draws, rename), _valid(draws, select)
    tail, absent = (1 + level) / 2, xr.DataArray(np.nan)
    df = draws.get("df", absent)
    margin = xr.where(
        df.notnull(), xr.apply_ufunc(special.stdtrit, df, tail), special.ndtri(tail)
    ) * draws.get("std_error", absent)
    lower, upper = (
        draws.get(name, absent)
        .broadcast_like(draws["estimate"])
        .fillna(draws["estimate"] + sign * margin)
        - draws["truth"]
        for name, sign in (("lower", -1), ("upper", 1))
    )
    figure, panels = figures.panels(
        lower.where(draws["estimate"].notnull()).rename("intervals"), ["replication"], names
    )
    figures.share(panels if share_axis else [], "x", ["parameter"])
    for panel, _ in panels:
        panel.set_xlim(-1e-12, 1e-12)
    for panel, place in panels:
        ends = np.array([each.isel(place).values for each in (lower, upper)])
        ends = ends[:, np.isfinite(ends).all(axis=0)]
        distance = np.abs(ends.sum(axis=0)) / np.maximum(ends[1] - ends[0], 1e-300)
        shown = np.argsort(distance)[:: max(1, len(distance) // _MOST_POINTS)]
        height, missed = np.linspace(0, 100, len(shown)), distance[shown] > 1
        for which, color, label in (
            (~missed, figures.COLORS[5], "covers"),
            (missed, "black", "misses"),
        ):
            panel.hlines(
                height[which], *ends[:, shown][:, which], color=color, linewidth=0.7, label=label
            )
        reach = max(1.3 * np.quantile(np.abs(ends), 0.98), panel.get_xlim()[1])
        panel.axvline(0, color="0.3", linewidth=0.8)
        panel.axhline(
            100 * level, color=figures.COLORS[1], linestyle="--", linewidth=1, label=f"{level:.0%}"
        )
        panel.set(
            xlabel=f"interval less truth; {np.mean(distance <= 1):.1%} cover",
            ylabel="centile",
            xlim=(-reach, reach),
        )
    return figures.finish(figure, draws)


def fitted(replay: Replay) -> Figure:
    """Fitted against true values of each function, in one replication from `mcsim.replay`."""
    latent = replay.sample.latent
    pairs = [
        (name, fit, quantity)
        for name, fit in replay.fits.items()
        for quantity in fit.fitted
        if quantity in latent
    ]
    if not pairs:
        raise SettingError(
            "No estimator of this run fits a function whose true values the design gives."
        )
    figure, panels = figures.grid([f"{name}, {quantity}" for name, _, quantity in pairs])
    for panel, (_, fit, quantity) in zip(panels, pairs, strict=True):
        kept = np.isfinite(fit.fitted[quantity]) & (
            True if fit.fitted_mask is None else fit.fitted_mask
        )
        true, estimated = latent[quantity][kept], fit.fitted[quantity][kept]
        step = max(1, len(true) // _MOST_POINTS)
        panel.scatter(
            true[::step],
            estimated[::step],
            s=4,
            alpha=0.4,
            color=figures.COLORS[0],
            linewidths=0,
            rasterized=True,
        )
        if len(true) and np.ptp(limits := np.quantile([true, estimated], [0.002, 0.998])) > 0:
            panel.plot(limits, limits, color="black", linewidth=0.8)
            panel.set(xlim=limits, ylim=limits)
        panel.set(xlabel="true", ylabel="fitted")
    return figures.finish(
        figure,
        None,
        f"Replication {replay.replication}. The axes leave out the 0.2% tails. {replay.caveat}",
    )
