"""An industry's productivity and markups by period, from those of its firms."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from mcsim.engine.single import SingleFit
from mcsim.model import DataError
from mcsim.panels.checks.odd_values import IMPLAUSIBLE_LOG
from mcsim.panels.prepare.categories import labelled
from mcsim.panels.prepare.shaping import Shaped
from mcsim.panels.prepare.values import numbers
from mcsim.panels.roles import pick_columns

# From the rows of one period, and their shares of its size, to that period's numbers.
Measures = Callable[[pd.DataFrame, pd.Series], dict[str, float]]


@dataclass(frozen=True)
class Firms:
    """The rows that a panel's fit had.

    Attributes:
        rows: Their period, sampling weight and fitted values, indexed by their place in `frame`.
        are_levels: Whether the frame has its sizes in levels.
    """

    rows: pd.DataFrame
    frame: pd.DataFrame
    are_levels: bool

    @classmethod
    def of(
        cls,
        single: SingleFit,
        shaped: Shaped,
        frame: pd.DataFrame,
        used: np.ndarray,
        are_levels: bool,
    ) -> "Firms":
        """`used` are the places in the frame of the rows that were shaped."""
        panel, shape = shaped.data, shaped.data.output.shape

        def table(arrays: Mapping[str, Any]) -> pd.DataFrame:
            by_row = {
                n: np.asarray(x)[shaped.place] for n, x in arrays.items() if np.shape(x) == shape
            }
            return pd.DataFrame(by_row, used[shaped.kept])

        fitted = table(single.fitted)
        given = {"output": panel.output, "weight": panel.weights, "share": panel.share}
        rows = table(given | {"usable": single.fitted_mask})
        rows["weight"] = rows.get("weight", 1.0)
        rows["period"] = [shaped.periods[at] for at in shaped.place[1].tolist()]
        rows["time"] = [shaped.times[at] for at in shaped.place[1].tolist()]
        if "markup" in fitted:
            rows["markup"] = fitted["markup"].where(rows.get("usable", fitted["markup"] >= 0))
        if "productivity" in fitted:
            rows["productivity"] = fitted["productivity"]
            slopes = single.named("estimate")
            terms = table({**panel.free, **panel.state, **panel.controls})
            if "noise" in fitted and all(f"beta_{name}" in slopes for name in terms):
                # Olley-Pakes fits no productivity without investment. Leaving those rows out would
                # select on productivity, so they get their residual.
                residual = rows["output"] - terms @ [slopes[f"beta_{name}"] for name in terms]
                shared = (rows["productivity"] + fitted["noise"] - residual).groupby(rows["time"])
                rows["productivity"] = rows["productivity"].fillna(
                    residual + shared.transform("mean")
                )
        return cls(rows, frame, are_levels)

    def by_period(
        self, name: str, measures: Measures, by: str | None, size: str | None
    ) -> pd.DataFrame:
        """A row for each group and period, from the rows that have the fitted value `name`."""
        rows = self.rows.assign(size=self._log_size(size), group=0)
        if by is not None:
            codes, names = labelled(pick_columns(self.frame, [by]), by)
            rows["group"] = codes[rows.index]
        records = []
        for (group, time, period), every in rows[rows["group"] >= 0].groupby(
            ["group", "time", "period"]
        ):
            own = every[np.isfinite(every[name]) & np.isfinite(every["size"])]
            if own.empty:
                continue
            level = own["weight"] * np.exp(own["size"] - own["size"].max())
            labels = {} if by is None else {"subgroup": names[group]}
            labels |= {"time": time, "period": period}
            counts = {"firms": len(own), "left_out": len(every) - len(own)}
            records.append(labels | counts | measures(own, level / level.sum()))
        if not records:
            raise DataError(f"No row has a usable {name}, with a size and any group.")
        return pd.DataFrame(records)

    def _log_size(self, name: str | None) -> Any:
        if name is None:
            return self.rows["output"]
        column = numbers(pick_columns(self.frame, [name]), [name])[name][self.rows.index]
        if self.are_levels:
            return np.log(np.where(column > 0, column, np.nan))
        if np.nanmax(column) > IMPLAUSIBLE_LOG:
            raise DataError(
                f"The size {name} must be in logs, as output is, and seems to be a level."
            )
        return column


def productivity(firms: Firms | None, by: str | None, size: str | None) -> pd.DataFrame:
    """Olley and Pakes (1996): the weighted mean is the plain mean plus a covariance."""
    if firms is None or "productivity" not in firms.rows:
        raise DataError("Aggregates need a panel's fit that has productivity, as by op, lp or acf.")

    def measures(rows: pd.DataFrame, share: pd.Series) -> dict[str, float]:
        aggregate = share @ rows["productivity"]
        mean = np.average(rows["productivity"], weights=rows["weight"])
        return {"aggregate": aggregate, "mean": mean, "covariance": aggregate - mean}

    table = firms.by_period("productivity", measures, by, size)
    first = table.groupby(table.get("subgroup", 0 * table["firms"]))["aggregate"].transform("first")
    return table.assign(growth=table["aggregate"] - first)


def markups(firms: Firms | None, by: str | None, size: str | None) -> pd.DataFrame:
    """Their plain mean and median, and their means weighted by size and by the input's cost."""
    if firms is None or "markup" not in firms.rows:
        raise DataError(
            "Markups need a panel's fit with a flexible input's share, as by --share. Those of gnr "
            "say nothing, since it assumes that firms take prices as given."
        )

    def measures(rows: pd.DataFrame, share: pd.Series) -> dict[str, float]:
        markup, weight = rows["markup"], rows["weight"]
        log_cost = rows["output"] + rows["share"]
        # The lowest and the highest median, which differ if the weights split evenly.
        medians = (
            side * np.quantile(side * markup, 0.5, weights=weight, method="inverted_cdf")
            for side in (1, -1)
        )
        return {
            "mean": np.average(markup, weights=weight),
            "median": sum(medians) / 2,
            "weighted": share @ markup,
            "cost_weighted": np.average(markup, weights=weight * np.exp(log_cost - log_cost.max())),
        }

    return firms.by_period("markup", measures, by, size)


def indexed(table: pd.DataFrame, by: str | None) -> pd.DataFrame:
    """With its labels as the index. The periods are numbers, or else ordered categories."""
    periods = pd.to_numeric(table["period"], errors="coerce")
    if periods.isna().any():
        order = table.sort_values("time")["period"].unique()
        periods = pd.Series(pd.Categorical(table["period"], order, ordered=True), table.index)
    labels = [*table.columns[: list(table).index("time")], "period"]
    by = f"{by} (group)" if by in table else by
    table = table.assign(period=periods).drop(columns="time").set_index(labels)
    return table.rename_axis([by if name == "subgroup" else name for name in labels])
