"""Tables that set reproduced numbers beside published ones."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from mcsim.analysis.comparison import DIAGNOSIS
from mcsim.report import escaping
from mcsim.report.tables.formats import Table
from mcsim.report.tables.layouts import Record, decimals_for, pivot, show_number
from mcsim.report.tables.sheets import Entry
from mcsim.report.tables.text import paragraph
from mcsim.report.wording import Renaming

_WITHIN = "within tolerance"
_HEADS = {_WITHIN: "within", "outside it": "outside", "shown by an experiment": "shown"}
_MARKS = {"agrees": "", "near": "~", "differs": "!"}
_KEY = (
    "Monte Carlo standard errors in brackets. Unmarked: agrees within 3.5 standard errors. "
    "~ near: within the tolerance only. ! differs."
)


@dataclass(frozen=True)
class Verdict:
    """How a reproduction has turned out: the counts, and why it misses what it does."""

    tally: str
    causes: list[str]

    @classmethod
    def of(cls, comparison: pd.DataFrame) -> "Verdict":
        """The verdict of a comparison."""
        counts = standings(comparison).value_counts(sort=False)
        parts = [f"{n:,} {'is' if n == 1 else 'are'} {standing}" for standing, n in counts.items()]
        numbers = f"{len(comparison):,} published number{'s' * (len(comparison) != 1)}"
        tally = f"Of {numbers}, {', '.join(parts[:-1])} and {parts[-1]}."
        missed = comparison[~comparison["within_tolerance"]]
        causes = sorted(missed.groupby("cause"), key=lambda pair: -len(pair[1]))
        return cls(tally, [f"{_count_of(rows)}: {cause}" for cause, rows in causes])

    def to_text(self, width: int | None, with_causes: bool = True) -> str:
        """For a terminal."""
        lines = [f"Verdict: {self.tally}", *(f"- {each}" for each in self.causes if with_causes)]
        return "".join(paragraph(line, width, "  ") + "\n" for line in lines)

    def to_markdown(self) -> str:
        """A paragraph and a list."""
        causes = "".join(f"- {escaping.markdown(each)}\n" for each in self.causes)
        return f"**Verdict:** {self.tally}\n" + (f"\n{causes}" if causes else "")


def standings(comparison: pd.DataFrame) -> pd.Series:
    """Each number's class. There are three once the diagnoses have run, and otherwise two."""
    is_within = comparison["within_tolerance"].to_numpy()
    if "shown_by" not in comparison or comparison["shown_by"].isna().any():
        names, codes = [_WITHIN, "outside it"], np.where(is_within, 0, 1)
    else:
        names = [_WITHIN, "shown by an experiment", "unexplained"]
        codes = np.select([is_within, comparison["shown_by"] != ""], [0, 1], 2)
    return pd.Series(pd.Categorical.from_codes(codes, pd.Index(names)))


def _count_of(missed: pd.DataFrame) -> str:
    counts = standings(missed).value_counts(sort=False)
    if len(counts) == 2:
        return f"{len(missed)} outside"
    shown, unexplained = counts.iloc[1:]
    return " and ".join(
        f"{n} {x}" for n, x in [(shown, "shown"), (unexplained, "unexplained")] if n
    )


def side_by_side(
    comparison: pd.DataFrame,
    layout: Mapping[str, Any],
    remarks: Sequence[str],
    caption: str,
    label: str = "",
    notes: Sequence[str] = (),
    rename: Mapping[str, Any] | None = None,
) -> Table:
    """A reproduction in its paper's layout."""
    records: list[Record] = []
    for row in comparison.to_dict("records"):
        labels = dict(term.split("=") for term in row["setting"].split(";") if "=" in term)
        labels |= {name: row[name] for name in ("estimator", "parameter", "statistic")}
        printed = Entry(float(row["published"]), shown=row["published"])
        records += [
            (labels | {"source": "paper"}, printed),
            (labels | {"source": "ours"}, _ours(row)),
        ]
    columns = layout.get("columns", ["statistic", "source"])
    placed = [*layout.get("rows", ()), *columns]
    unplaced = [
        name
        for name in records[0][0]
        if name not in placed and len({r[0].get(name) for r in records}) > 1
    ]
    known = {name: {each.get(name, "") for each, _ in records} for name in [*unplaced, *placed]}
    rows, renaming = [*unplaced, *layout.get("rows", ())], Renaming(rename or {}, known)
    made = pivot(records, rows, columns, {}, renaming)
    return replace(made, caption=caption, notes=[*notes, _KEY, *remarks], label=label)


def _ours(row: Mapping[Any, Any]) -> Entry:
    value, mcse, mark = row["reproduced"], row["mcse"], _MARKS[row["verdict"]]
    if math.isnan(value):
        return Entry(mark=mark)
    decimals = len(row["published"].partition(".")[2]) + 1
    if 0 < mcse < math.inf:
        decimals = min(max(decimals, decimals_for(mcse) - 1), decimals_for(mcse))
    error = "" if math.isnan(mcse) else show_number(mcse, decimals)
    return Entry(value, mcse, show_number(value, decimals), error, mark)


def reproductions(comparisons: Sequence[pd.DataFrame]) -> list[pd.DataFrame]:
    """Those comparisons that are not of diagnoses, which never count as reproductions."""
    return [each for each in comparisons if (each["design"] != DIAGNOSIS).all()]


def scoreboard(comparison: pd.DataFrame) -> Table:
    """For each table, its design and the numbers in each class."""
    sorted_ = comparison.reset_index(drop=True).assign(standing=standings(comparison))
    groups = {str(name): rows for name, rows in sorted_.groupby("table")}
    labels = [(name, rows["design"].iloc[0]) for name, rows in groups.items()]
    entries = []
    for rows in [*groups.values(), sorted_]:
        counts = [len(rows), *rows["standing"].value_counts(sort=False)]
        entries.append([Entry(n, shown=str(n)) for n in counts])
    columns = [(_HEADS.get(x, x),) for x in ("numbers", *sorted_["standing"].cat.categories)]
    return Table(["table", "design"], [*labels, ("all", "")], columns, entries)


def scoreboard_page(comparison: pd.DataFrame) -> str:
    """The scoreboard, and each cause once, as Markdown."""
    return f"{scoreboard(comparison).to_markdown()}\n{Verdict.of(comparison).to_markdown()}"
