"""Published numbers against reproduced ones."""

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from mcsim.model import SettingError
from mcsim.report.plots import figures
from mcsim.report.tables.published import standings

_LOOKS = {"agrees": (0, "o"), "near": (4, "s"), "differs": (1, "X")}
_MOST_STATISTICS = 12


def against_published(comparison: pd.DataFrame) -> Figure:
    """A panel for each statistic, and a point for each entry of a `comparison.csv`."""
    points = comparison.dropna(subset="reproduced").astype({"published": float})
    if points.empty:
        raise SettingError("The run has reproduced no published number.")
    counts = points["statistic"].value_counts(sort=False)
    names = list(counts.nlargest(_MOST_STATISTICS).index)
    figure, panels = figures.grid(names, size=(3.4, 3.3))
    for panel, name in zip(panels, names, strict=True):
        own = points[points["statistic"] == name]
        for verdict, (color, marker) in _LOOKS.items():
            rows = own[own["verdict"] == verdict]
            panel.scatter(
                *(rows["published"], rows["reproduced"], 16, figures.COLORS[color]),
                marker=marker,
                label=verdict,
                alpha=0.75,
                linewidths=0,
            )
        values = own[["published", "reproduced"]].to_numpy()
        usual = np.quantile(np.abs(values), 0.75)
        if np.abs(values).max() > 20 * usual > 0:  # a few wild entries would hide all the others
            for scale in (panel.set_xscale, panel.set_yscale):
                scale("symlog", linthresh=10 ** np.ceil(np.log10(usual)))
        ends = [values.min(), values.max()]
        panel.plot(ends, ends, color="0.5", linewidth=0.8, zorder=0)
        panel.set(xlabel="published", ylabel="reproduced")
    left_out = len(comparison) - int(counts[names].sum())
    note = f" {left_out} entries are not shown." if left_out else ""
    return figures.finish(figure, None, "Equal values lie on the line." + note)


def scoreboard(comparison: pd.DataFrame) -> Figure:
    """A bar for each table, split by the classes of its numbers."""
    tables = (comparison["table"] + " (" + comparison["design"] + ")").to_numpy()
    counts = pd.crosstab(tables, standings(comparison), dropna=False)
    counts.loc["all"] = counts.sum()
    shares = 100 * counts.div(counts.sum(axis=1), axis=0)
    figure, (panel,) = figures.grid([""], size=(7.5, 0.26 * len(counts) + 1.2))
    colors = (figures.COLORS[0], figures.COLORS[5], figures.COLORS[4])
    for (name, share), color in zip(shares.items(), colors, strict=False):
        left = shares.cumsum(axis=1)[name] - share
        bars = panel.barh(shares.index, share, left=left, color=color, label=name)
        labels = [str(n) if x >= 3 else "" for n, x in zip(counts[name], share, strict=True)]
        ink = "white" if color == colors[0] else "black"
        panel.bar_label(bars, labels, label_type="center", fontsize=8, color=ink)
    panel.set(xlim=(0, 100), ylim=(len(counts) - 0.4, -0.6), xlabel="per cent of the numbers")
    return figures.finish(figure, None, "")
