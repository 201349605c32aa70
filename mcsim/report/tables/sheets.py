"""A table as it is shown, in whatever format."""

import itertools
import math
import operator
import re
from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import reduce

from mcsim.report.wording import joined


@dataclass(frozen=True)
class Entry:
    """A number with its Monte Carlo error, as it is to be shown."""

    value: float = math.nan
    mcse: float = math.nan
    shown: str = ""
    shown_mcse: str = ""
    mark: str = ""

    @property
    def text(self) -> str:
        """Value, error in brackets, and mark."""
        return self.shown + (f" ({self.shown_mcse})" if self.shown_mcse else "") + self.mark

    @property
    def on_two_lines(self) -> tuple["Entry", "Entry"]:
        error = f"({self.shown_mcse})" if self.shown_mcse else ""
        return replace(self, shown_mcse=""), Entry(shown=error)

    @property
    def _tail(self) -> str:
        """What follows the whole part of the value, with zeros for digits."""
        tail = re.sub(r"^[^.e %)]*", "", self.text.removesuffix(self.mark))
        return re.sub(r"\d", "0", tail) + self.mark


@dataclass(frozen=True)
class Sheet:
    """`panels` has each row's title, if there are any."""

    row_names: Sequence[str]
    rows: Sequence[tuple[str, ...]]
    columns: Sequence[tuple[str, ...]]
    entries: Sequence[Sequence[Entry]]
    caption: str
    notes: Sequence[str]
    label: str
    panels: Sequence[str]

    def panel_titles(self) -> Iterator[str]:
        """For each row, the title of the panel that it begins, or nothing."""
        if not self.panels:
            yield from [""] * len(self.rows)
        for at, (title, rows) in enumerate(itertools.groupby(self.panels)):
            yield joined(": ", [f"Panel {chr(ord('A') + at) if at < 26 else at + 1}", title])
            yield from [""] * (len(list(rows)) - 1)

    def header_rows(self) -> Iterator[list[tuple[str, int]]]:
        """For each level of the column labels, each label and the columns that it spans."""
        for level in range(len(self.columns[0])):
            groups = itertools.groupby(column[: level + 1] for column in self.columns)
            yield [(labels[-1], len(list(group))) for labels, group in groups]

    def stubs(self) -> Iterator[list[str]]:
        """The row labels, blank where they repeat the row above."""
        for above, row, title in zip(
            [(), *self.rows], self.rows, self.panel_titles(), strict=False
        ):
            above = () if title else above
            yield [
                "" if above[: at + 1] == row[: at + 1] else label for at, label in enumerate(row)
            ]

    def with_padding(self) -> Iterator[list[tuple[Entry, str]]]:
        """Each entry, and the characters that it lacks for its decimal point to be in line."""
        tails = [[Counter(entry._tail) for entry in row] for row in self.entries]
        longest = [reduce(operator.or_, column) for column in zip(*tails, strict=True)]
        for row, own in zip(self.entries, tails, strict=True):
            lacking = ("".join((a - b).elements()) for a, b in zip(longest, own, strict=True))
            yield list(zip(row, lacking, strict=True))

    def body(self) -> Iterator[tuple[str, list[str], list[tuple[Entry, str]]]]:
        """For each row, the title of any panel that it begins, its labels and its entries."""
        return zip(self.panel_titles(), self.stubs(), self.with_padding(), strict=True)
