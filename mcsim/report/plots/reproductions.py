"""Published numbers against reproduced ones."""

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from mcsim.model import SettingError
from mcsim.report.plots import figures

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
