"""A laid-out table, and its text, Markdown, LaTeX, HTML and CSV."""

import csv
import html
import io
import itertools
import math
import operator
import re
import shutil
import sys
from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from functools import reduce
from typing import Annotated

from mcsim._console import printable
from mcsim.model.settings.coercion import Rule, coerce
from mcsim.report import escaping
from mcsim.report.tables import latex, plain_text
from mcsim.report.wording import joined, readable, typeset

_IS_KEY = re.compile(r"[A-Za-z0-9:._/+-]*").fullmatch
LatexLabel = Annotated[str, Rule(lambda text: bool(_IS_KEY(text)), "of letters, digits and :._/+-")]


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
    def _tail(self) -> str:
        """What follows the whole part of the value, with zeros for digits."""
        return re.sub(
            r"\d", "0", re.sub(r"^[^.e %]*", "", self.text.removesuffix(self.mark)) + self.mark
        )


@dataclass(frozen=True)
class Table:
    """Labelled rows and columns of entries. `str(table)` is its text."""

    row_names: Sequence[str]
    rows: Sequence[tuple[str, ...]]
    columns: Sequence[tuple[str, ...]]
    entries: Sequence[Sequence[Entry]]
    caption: str = ""
    notes: Sequence[str] = field(default_factory=tuple)
    label: str = ""

    def __post_init__(self) -> None:
        coerce("label", self.label, LatexLabel)

    def _header_rows(self) -> Iterator[list[tuple[str, int]]]:
        """For each level of the column labels, each label and the columns that it spans."""
        for level in range(len(self.columns[0])):
            groups = itertools.groupby(column[: level + 1] for column in self.columns)
            yield [(labels[-1], len(list(group))) for labels, group in groups]

    def _stubs(self) -> Iterator[list[str]]:
        """The row labels, blank where they repeat the row above."""
        for above, row in zip([(), *self.rows], self.rows, strict=False):
            yield [
                "" if above[: at + 1] == row[: at + 1] else label for at, label in enumerate(row)
            ]

    def _with_padding(self) -> Iterator[list[tuple[Entry, str]]]:
        """Each entry, and the characters that it lacks for its decimal point to be in line."""
        tails = [[Counter(entry._tail) for entry in row] for row in self.entries]
        longest = [reduce(operator.or_, column) for column in zip(*tails, strict=True)]
        for row, own in zip(self.entries, tails, strict=True):
            lacking = ("".join((a - b).elements()) for a, b in zip(longest, own, strict=True))
            yield list(zip(row, lacking, strict=True))

    def to_text(self, width: int | None = None) -> str:
        """Aligned plain text. Columns that pass `width` continue in further blocks."""
        return plain_text.render(self, width)

    def to_markdown(self) -> str:
        """A pipe table."""
        names = (joined(", ", filter(None, column)) for column in self.columns)
        header = [*self.row_names, *names]
        body = [
            [*stub, *(e.text for e in row)]
            for stub, row in zip(self._stubs(), self.entries, strict=True)
        ]
        lines = [f"| {' | '.join(map(_markdown, row))} |" for row in [header, *body]]
        lines.insert(1, "|" + "---|" * len(self.row_names) + "--:|" * len(self.columns))
        caption = f"**{_markdown(self.caption).strip()}**" if self.caption else ""
        parts = [caption, "\n".join(lines), *map(_markdown, self.notes)]
        return "\n\n".join(filter(None, parts)) + "\n"

    def to_latex(self) -> str:
        """A booktabs table; a longtable if it would not fit on a page."""
        return latex.render(self)

    def to_html(self) -> str:
        """A table element."""
        levels, lines = list(self._header_rows()), ["<table>"]
        lines += [f"<caption>{_html(self.caption)}</caption>"] * bool(self.caption) + ["<thead>"]
        for level in levels:
            names = self.row_names if level is levels[-1] else [""] * len(self.row_names)
            cells = [f'<th class="stub">{_html(name)}</th>' for name in names]
            cells += [f'<th colspan="{span}">{_html(label)}</th>' for label, span in level]
            lines.append(f"<tr>{''.join(cells)}</tr>")
        lines.append("</thead><tbody>")
        for stub, row in zip(self._stubs(), self._with_padding(), strict=True):
            cells = [f'<th class="stub">{_html(label)}</th>' for label in stub]
            cells += [f"<td>{_padded_html(*each)}</td>" for each in row]
            lines.append(f"<tr>{''.join(cells)}</tr>")
        notes = [f'<p class="note">{_html(note)}</p>' for note in self.notes]
        return "\n".join([*lines, "</tbody></table>", *notes]) + "\n"

    def to_csv(self) -> str:
        """Every digit, with the errors and marks in columns of their own."""
        header, fields = list(self.row_names), []
        for at, labels in enumerate(self.columns):
            name, column = " ".join(filter(None, labels)), [row[at] for row in self.entries]
            present = {
                "value": True,
                "mcse": any(not math.isnan(entry.mcse) for entry in column),
                "mark": any(entry.mark for entry in column),
            }
            for part in filter(present.get, present):
                header.append(name if part == "value" else f"{name}_{part}")
                fields.append((at, part))
        text = io.StringIO()
        writer = csv.writer(text, lineterminator="\n")
        writer.writerow(map(escaping.spreadsheet, header))
        for labels, row in zip(self.rows, self.entries, strict=True):
            values = [getattr(row[at], part) for at, part in fields]
            writer.writerow(
                [*map(escaping.spreadsheet, labels), *("" if v != v else v for v in values)]
            )
        return text.getvalue()

    def __str__(self) -> str:
        width = shutil.get_terminal_size().columns if sys.stdout.isatty() else None
        return printable(self.to_text(width))

    def _repr_html_(self) -> str:
        return self.to_html()


def _markdown(text: str) -> str:
    return re.sub(r"(?<!\\)\|", r"\\vert ", typeset(text, escaping.markdown))


def _html(text: str) -> str:
    return html.escape(readable(text))


def _padded_html(entry: Entry, padding: str) -> str:
    text = html.escape(entry.text)
    width = sum(1 if each in "0e†‡§¶~" else 0.5 for each in padding)
    return f'<span style="margin-right:{width:g}ch">{text}</span>' if width and text else text
