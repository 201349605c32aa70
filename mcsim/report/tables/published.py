"""Tables that set reproduced numbers beside published ones."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import pandas as pd

from mcsim.analysis.comparison import VERDICTS
from mcsim.report import escaping
from mcsim.report.tables.formats import Table
from mcsim.report.tables.layouts import Record, decimals_for, pivot, show_number
from mcsim.report.tables.sheets import Entry
from mcsim.report.tables.text import paragraph
from mcsim.report.wording import Renaming

_MARKS = {"agrees": "", "near": "~", "differs": "!"}
_KEY = (
    "Monte Carlo standard errors in brackets. Unmarked: agrees within 3.5 standard errors. "
    "~ near: within the tolerance only. ! differs."
)


@dataclass(frozen=True)
class Verdict:
    """How a reproduction has turned out: the counts, and the entries that differ by cause."""

    tally: str
    causes: list[str]

    @classmethod
    def of(cls, comparison: pd.DataFrame, caveats: Sequence[str] = ()) -> "Verdict":
        """The verdict of a comparison. `caveats` are cut from the causes, as tables show them."""
        agree, near, differ = (int((comparison["verdict"] == each).sum()) for each in VERDICTS)
        tally = (
            f"Of {len(comparison):,} entries, {agree:,} agree, {near:,} are near and {differ:,} "
            f"differ; {comparison['within_tolerance'].sum():,} are within the tolerance."
        )
        causes = []
        for cause, count in _causes(comparison).items():
            for caveat in caveats:
                cause = cause.replace(" ".join(caveat.split()), "")
            causes.append(f"{count} {'differs' if count == 1 else 'differ'}: {cause.strip()}")
        return cls(tally, causes)

    def to_text(self, width: int | None, with_causes: bool = True) -> str:
        """For a terminal."""
        lines = [f"Verdict: {self.tally}", *(f"- {each}" for each in self.causes if with_causes)]
        return "".join(paragraph(line, width, "  ") + "\n" for line in lines)

    def to_markdown(self) -> str:
        """A paragraph and a list."""
        causes = "".join(f"- {escaping.markdown(each)}\n" for each in self.causes)
        return f"**Verdict:** {self.tally}\n" + (f"\n{causes}" if causes else "")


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


def _causes(comparison: pd.DataFrame) -> dict[str, int]:
    notes = comparison.loc[comparison["verdict"] == "differs", "note"]
    return {str(note): int(count) for note, count in notes.value_counts().items()}


def scoreboard(comparison: pd.DataFrame) -> Table:
    """For each table, the entries that agree, are near and differ."""
    groups = {str(name): rows for name, rows in comparison.groupby("table")} | {"all": comparison}
    entries = []
    for rows in groups.values():
        counts = [len(rows), *(int((rows["verdict"] == each).sum()) for each in VERDICTS)]
        share = float(rows["within_tolerance"].mean())
        entries.append(
            [*(Entry(n, shown=str(n)) for n in counts), Entry(share, shown=f"{share:.0%}")]
        )
    columns = [(name,) for name in ("entries", "agree", "near", "differ", "within tolerance")]
    return Table(["table"], [(name,) for name in groups], columns, entries)


def scoreboard_page(comparison: pd.DataFrame) -> str:
    """The scoreboard and the causes of the differences, as Markdown."""
    parts = [scoreboard(comparison).to_markdown(), "## Entries that differ, by cause\n"]
    for name, rows in comparison.groupby("table"):
        if causes := _causes(rows):
            lines = [f"- {count}: {escaping.markdown(cause)}\n" for cause, count in causes.items()]
            parts += [f"### {name}\n", "".join(lines)]
    return "\n".join(parts)
