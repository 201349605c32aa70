"""An industry's productivity and markups by period, from those of its firms."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from mcsim.engine.single import SingleFit
from mcsim.model import DataError, SettingError
from mcsim.model.errors import unknown
from mcsim.panels.categories import labelled
from mcsim.panels.roles import pick_columns
from mcsim.panels.shaping import Shaped

# From the rows of one period, and their shares of its size, to that period's numbers.
Measures = Callable[[pd.DataFrame, pd.Series], dict[str, float]]


@dataclass(frozen=True)
class Firms:
    """The rows that a panel's fit had.

    Attributes:
        rows: Their period, sampling weight and fitted values, indexed by their place in `frame`.
        sizes: The logs of their output and inputs, with output first.
    """

    rows: pd.DataFrame
    sizes: pd.DataFrame
    frame: pd.DataFrame

    @classmethod
    def of(
        cls, single: SingleFit, shaped: Shaped, output: str, frame: pd.DataFrame, used: np.ndarray
    ) -> "Firms":
        """`used` are the places in the frame of the rows that were shaped."""
        panel, shape = shaped.data, shaped.data.output.shape

        def table(arrays: Mapping[str, Any]) -> pd.DataFrame:
            by_row = {
                n: np.asarray(x)[shaped.place] for n, x in arrays.items() if np.shape(x) == shape
            }
            return pd.DataFrame(by_row, used[shaped.kept])

        sizes = table({output: panel.output, **panel.free, **panel.state})
        fitted = table(single.fitted)
        rows = table({"weight": panel.weights, "share": panel.share, "usable": single.fitted_mask})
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
                # Olley-Pakes has none without investment, and to leave those out would select.
                residual = sizes[output] - terms @ [slopes[f"beta_{name}"] for name in terms]
                rows["productivity"] = rows["productivity"].fillna(
                    residual + fitted.get("period_effect", 0.0)
                )
        return cls(rows, sizes, frame)

    def by_period(
        self, name: str, measures: Measures, by: str | None, size: str | None
    ) -> pd.DataFrame:
        """A row for each group and period, from the rows that have the fitted value `name`."""
        if size is not None and size not in self.sizes:
            raise SettingError(f"size: {unknown('output or input', size, self.sizes)}")
        rows = self.rows.assign(size=self.sizes[size or self.sizes.columns[0]], group=0)
        if by is not None:
            codes, names = labelled(pick_columns(self.frame, [by]), by)
            rows["group"] = codes[rows.index]
        rows = rows[np.isfinite(rows[name]) & (rows["group"] >= 0)]
        if rows.empty:
            raise DataError(f"No row has a usable {name}, and a group if one is asked for.")
        records = []
        for (group, time, period), own in rows.groupby(["group", "time", "period"]):
            level = own["weight"] * np.exp(own["size"] - own["size"].max())
            labels = {} if by is None else {"subgroup": names[group]}
            counts = {"time": time, "period": period, "firms": len(own)}
            records.append(labels | counts | measures(own, level / level.sum()))
        return pd.DataFrame(records)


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
        raise DataError("Markups need a panel's fit with a flexible input's share, as by --share.")

    def measures(rows: pd.DataFrame, share: pd.Series) -> dict[str, float]:
        markup, weight = rows["markup"], rows["weight"]
        log_cost = firms.sizes.iloc[:, 0][rows.index] + rows["share"]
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
