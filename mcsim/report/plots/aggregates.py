"""An industry's productivity and markups over time, from fits on real data."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from mcsim.model import SettingError
from mcsim.report.plots import figures

_MOST_TICKS = 8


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
