"""Plots of fits to real data: productivity and markups over time, and technical bias."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator
from scipy import special

from mcsim.model import SettingError
from mcsim.model.settings.coercion import Fraction, coerce
from mcsim.report.plots import figures

_MOST_TICKS = 8
_PANELS = {
    "mrts_p": "The marginal rate of technical substitution",
    "mrts_rise_p": "Its rise from the 10th percentile",
}


def productivity(result: Any, by: str | None = None, size: str | None = None) -> Figure:
    """The growth of aggregate productivity, and of its two parts, with a panel for each group.

    Args:
        result: That of `mcsim.fit`. The other arguments are those of its `aggregate_productivity`.
    """
    lines = {"aggregate": "aggregate", "mean": "plain mean", "covariance": "covariance"}
    table = _of_a_fit(result, "aggregate_productivity")(by, size)
    note = f"Firms are weighted by {size or 'output'}. The aggregate is the sum of the other two."
    return _over_time(table, lines, "change in log productivity", note, from_first=True)


def markups(result: Any, by: str | None = None, size: str | None = None) -> Figure:
    """The plain and the weighted means of markups, and their median. See `productivity`."""
    lines = {
        "weighted": f"weighted by {size or 'output'}",
        "cost_weighted": "weighted by cost",
        "mean": "plain mean",
        "median": "median",
    }
    table = _of_a_fit(result, "aggregate_markups")(by, size)
    return _over_time(table, lines, "markup", "Only usable rows count.", from_first=False)


def _of_a_fit(result: Any, method: str) -> Callable[..., pd.DataFrame]:
    if not hasattr(result, method):
        raise SettingError(
            f"This plot takes what mcsim.fit returns, not a {type(result).__name__}."
        )
    return getattr(result, method)


def _over_time(
    table: pd.DataFrame, lines: Mapping[str, str], quantity: str, note: str, from_first: bool
) -> Figure:
    periods = table.index.get_level_values(-1)
    order = periods.unique().sort_values()
    titles = [", ".join(map(str, labels[:-1])) for labels in table.index.to_frame().to_numpy()]
    groups = dict(list(table.groupby(np.array(titles), sort=False)))
    figure, panels = figures.grid(list(groups), size=(4.2, 3.0))
    for panel, rows in zip(panels, groups.values(), strict=True):
        x = order.get_indexer(rows.index.get_level_values(-1))
        for position, (column, label) in enumerate(lines.items()):
            y = rows[column] - rows[column].iloc[0] if from_first else rows[column]
            panel.plot(x, y, **figures.style(position, label))
        ticks = MaxNLocator(_MOST_TICKS, integer=True).tick_values(0, max(len(order) - 1, 1))
        ticks = [int(tick) for tick in ticks if 0 <= tick < len(order)]
        panel.set_xticks(ticks, [figures.plain(order[at]) for at in ticks], rotation=30, ha="right")
        panel.set_ylabel(quantity, fontsize=9)
        if panel is not panels[0]:
            panel.sharey(panels[0])
    panels[0].autoscale()
    return figures.finish(figure, None, note)


def technical_bias(result: Any, level: float = 0.9) -> Figure:
    """The last input's marginal product over the first's, at median inputs, by productivity.

    These are Figures 3 and 4 of Ackerberg, Hahn and Pan.

    Args:
        result: That of `mcsim.fit`, by `sieve_mle` with `counterfactuals=True` and two inputs.
            With a `bootstrap` there are bands.
        level: That of the bands, which hold point by point.
    """
    level = coerce("level", level, Fraction)
    if "mrts_p10" not in getattr(result, "estimate", ()):
        raise SettingError(
            "This plot needs a fit by sieve_mle with counterfactuals=true, to two inputs."
        )
    figure, panels = figures.grid(list(_PANELS.values()), size=(4.2, 3.0))
    percentiles, color = np.arange(10, 100, 10), figures.COLORS[0]
    for panel, prefix in zip(panels, _PANELS, strict=True):
        value, error = (
            np.array([each.get(f"{prefix}{at}", 0.0) for at in percentiles])
            for each in (result.estimate, result.std_error)
        )
        half = special.ndtri((1 + level) / 2) * error
        figures.band(panel, percentiles, value, value - half, value + half, color=color)
        panel.set(xlabel="percentile of productivity")
    panels[1].axhline(0, color="0.5", linewidth=0.8, zorder=0)
    banded = np.isfinite(result.std_error["mrts_p10"])
    note = f"Bands are {100 * level:g}% intervals from bootstrap errors."
    return figures.finish(
        figure, None, note if banded else "There are no bands without a bootstrap."
    )
