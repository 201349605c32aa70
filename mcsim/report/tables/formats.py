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
import textwrap
from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import reduce
from typing import Annotated

from rich.cells import cell_len

from mcsim.model.settings.coercion import Rule, coerce
from mcsim.report import escaping
from mcsim.report.wording import joined, readable, typeset

_GAP = "  "
_WIDEST_NOTE = 100
_MOST_ROWS_ON_A_PAGE = 42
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
        tail = re.sub(r"^[^.e %]*", "", self.text.removesuffix(self.mark))
        return re.sub(r"\d", "0", tail) + self.mark


@dataclass(frozen=True)
class Table:
    """Labelled rows and columns of entries. `str(table)` is its text."""

    row_names: Sequence[str]
    rows: Sequence[tuple[str, ...]]
    columns: Sequence[tuple[str, ...]]
    entries: Sequence[Sequence[Entry]]
    caption: str = ""
    notes: Sequence[str] = ()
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
        parts = [_part(self, columns) for columns in _blocks(self, width or math.inf)]
        blocks = ["\n".join(_text_lines(part)) for part in parts]
        caption, *notes = (paragraph(text, width) for text in [self.caption, *self.notes])
        return "\n".join(filter(None, [caption, "\n\n".join(blocks), *notes])) + "\n"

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
        head = [r"\toprule", *_latex_head(self), r"\midrule"]
        body = [
            " & ".join([*map(_latex, labels), *itertools.starmap(_latex_entry, row)]) + r" \\"
            for labels, row in zip(self._stubs(), self._with_padding(), strict=True)
        ]
        alignment = "l" * len(self.row_names) + "r" * len(self.columns)
        # A label takes its number from a caption.
        label = rf"\label{{{self.label}}}" if self.label else ""
        caption = [rf"\caption{{{_latex(self.caption)}}}{label}"] if self.caption or label else []
        notes = rf"\par{{\footnotesize\noindent {_latex(joined(' ', self.notes))}\par}}"
        if len(body) > _MOST_ROWS_ON_A_PAGE:
            lines = [
                r"% Needs \usepackage{booktabs,longtable}",
                r"{\scriptsize\setlength{\tabcolsep}{3pt}",
                rf"\begin{{longtable}}{{{alignment}}}",
                *(rf"{text} \\" for text in caption),
                *(*head, r"\endfirsthead", *head, r"\endhead"),
                *(*body, r"\bottomrule", r"\end{longtable}}", notes),
            ]
        else:
            lines = [
                r"% Needs \usepackage{booktabs}",
                *(r"\begin{table}[htbp]", r"\centering\small", *caption),
                r"\smallskip" if caption else "",
                # The box is measured, so that the notes are as wide as the self.
                rf"\sbox0{{\begin{{tabular}}{{{alignment}}}",
                *(*head, *body, r"\bottomrule", r"\end{tabular}}"),
                r"\ifdefined\resizebox\ifdim\wd0>\linewidth\sbox0{\resizebox{\linewidth}{!}{\usebox0}}\fi\fi",
                r"\begin{minipage}{\wd0}\usebox0\par\smallskip",
                *(notes, r"\end{minipage}", r"\end{table}"),
            ]
        return "\n".join(filter(None, lines)) + "\n"

    def to_html(self) -> str:
        """A table element."""
        levels, lines = list(self._header_rows()), ["<table>"]
        if self.caption:
            lines.append(f"<caption>{_html(self.caption)}</caption>")
        lines.append("<thead>")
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
        stubs = zip(self.row_names, *self.rows, strict=True)
        columns = [list(map(escaping.spreadsheet, column)) for column in stubs]
        for at, labels in enumerate(self.columns):
            name, entries = " ".join(filter(None, labels)), [row[at] for row in self.entries]
            columns.append([name, *("" if math.isnan(e.value) else e.value for e in entries)])
            if any(not math.isnan(e.mcse) for e in entries):
                errors = ("" if math.isnan(e.mcse) else e.mcse for e in entries)
                columns.append([f"{name}_mcse", *errors])
            if any(e.mark for e in entries):
                columns.append([f"{name}_mark", *(e.mark for e in entries)])
        text = io.StringIO()
        header, *rows = zip(*columns, strict=True)
        csv.writer(text, lineterminator="\n").writerows([map(escaping.spreadsheet, header), *rows])
        return text.getvalue()

    def __str__(self) -> str:
        width = shutil.get_terminal_size().columns if sys.stdout.isatty() else None
        return escaping.printable(self.to_text(width))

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


def _latex_head(table: Table) -> list[str]:
    stub = len(table.row_names)
    lines: list[str] = []
    *groups, last = table._header_rows()
    for depth, level in enumerate(groups, 1):
        ends = itertools.accumulate((span for _, span in level), initial=stub)
        spans = zip(level, itertools.pairwise(ends), strict=True)
        # A label with nothing below it gets no rule.
        ends_here = {a for a, column in enumerate(table.columns, stub) if not any(column[depth:])}
        rules = "".join(
            rf"\cmidrule(lr){{{a + 1}-{b}}}"
            for (label, _), (a, b) in spans
            if label and a not in ends_here
        )
        lines.append(
            " & ".join([""] * stub + [_centred(*each) for each in level]) + rf" \\ {rules}"
        )
    labels = (_centred(label, 1) for label, span in last for _ in range(span))
    return [*lines, " & ".join([*map(_latex, table.row_names), *labels]) + r" \\"]


def _centred(label: str, span: int) -> str:
    return rf"\multicolumn{{{span}}}{{c}}{{{_latex(label)}}}"


def _latex(text: str) -> str:
    return typeset(text, escaping.latex)


def _latex_entry(entry: Entry, padding: str) -> str:
    text = escaping.latex(entry.text)
    text = f"$-${text[1:]}" if text.startswith("-") else text
    return text + (rf"\phantom{{{escaping.latex(padding)}}}" if text and padding else "")


def paragraph(text: str, width: int | None, indent: str = "") -> str:
    """Text that is wrapped for reading."""
    width = max(min(width or _WIDEST_NOTE, _WIDEST_NOTE), 20)
    return textwrap.fill(escaping.one_line(text), width, subsequent_indent=indent)


def _part(table: Table, columns: Sequence[int]) -> Table:
    """The table with only these columns, and without the rows that have nothing in them."""
    entries = [[row[at] for at in columns] for row in table.entries]
    whole = len(columns) == len(table.columns)
    kept = [at for at, row in enumerate(entries) if whole or any(each.text for each in row)] or [0]
    return replace(
        table,
        rows=[table.rows[at] for at in kept],
        columns=[table.columns[at] for at in columns],
        entries=[entries[at] for at in kept],
    )


def _blocks(table: Table, width: float) -> list[list[int]]:
    """Split the columns into blocks that fit. Those under one heading stay together if possible."""

    def fits(columns: list[int]) -> bool:
        return width == math.inf or len(_text_lines(_part(table, columns))[0]) <= width

    def groups(columns: list[int], depth: int) -> Iterator[list[int]]:
        if len(columns) == 1 or fits(columns):
            yield columns
        elif depth == len(table.columns[0]):
            yield from ([at] for at in columns)
        else:
            for _, group in itertools.groupby(columns, lambda at: table.columns[at][depth]):
                yield from groups(list(group), depth + 1)

    blocks: list[list[int]] = []
    for group in groups(list(range(len(table.columns))), 0):
        if blocks and fits(blocks[-1] + group):
            blocks[-1] += group
        else:
            blocks.append(group)
    return blocks


def _text_lines(table: Table) -> list[str]:
    stubs = [list(map(escaping.one_line, row)) for row in [table.row_names, *table._stubs()]]
    stub_widths = [max(map(cell_len, column)) for column in zip(*stubs, strict=True)]
    body = [
        [(entry.text + " " * len(padding), 1) for entry, padding in row]
        for row in table._with_padding()
    ]
    head = [
        [(escaping.one_line(label), span) for label, span in row] for row in table._header_rows()
    ]
    widths = [0] * len(table.columns)

    def spanned(row: Sequence[tuple[str, int]]) -> Iterator[tuple[str, slice, int]]:
        stops = itertools.accumulate(span for _, span in row)
        for (text, span), stop in zip(row, stops, strict=True):
            place = slice(stop - span, stop)
            yield text, place, sum(widths[place]) + len(_GAP) * (span - 1) - cell_len(text)

    for text, place, spare in (each for row in [*body, *head[::-1]] for each in spanned(row)):
        widths[place.start] += max(-spare, 0) if text else 0

    def line(stub: Sequence[str], row: Sequence[tuple[str, int]]) -> str:
        cells = [
            t + " " * (width - cell_len(t)) for t, width in zip(stub, stub_widths, strict=True)
        ]
        for text, place, spare in spanned(row):
            before = spare if place.stop - place.start == 1 else spare // 2
            cells.append(" " * before + text + " " * (spare - before))
        return _GAP.join(cells).rstrip()

    blank = [[""] * len(stub_widths)] * (len(head) - 1)
    lines = list(itertools.starmap(line, zip(blank + stubs, head + body, strict=True)))
    rule = "-" * max(map(cell_len, lines))
    return [rule, *lines[: len(head)], rule, *lines[len(head) :], rule]
