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
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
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
    def _on_two_lines(self) -> tuple["Entry", "Entry"]:
        error = f"({self.shown_mcse})" if self.shown_mcse else ""
        return replace(self, shown_mcse=""), Entry(shown=error)

    @property
    def _tail(self) -> str:
        """What follows the whole part of the value, with zeros for digits."""
        tail = re.sub(r"^[^.e %)]*", "", self.text.removesuffix(self.mark))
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
    # These change how it is shown, in all formats but CSV.
    constants: Mapping[int, str] = field(default_factory=dict)  # row labels that go in the caption
    panels: Sequence[str] = ()  # for each row, the title that stands for its first labels
    panel_levels: int = 0
    errors_beneath: bool = False

    def __post_init__(self) -> None:
        coerce("label", self.label, LatexLabel)

    def _as_shown(self) -> "Table":
        """With its constants in the caption, and a heading that repeats above all others."""
        kept = [
            at for at in range(len(self.row_names))[self.panel_levels :] if at not in self.constants
        ]
        sentences = [self.caption] if self.caption else []
        if self.caption and self.constants and self.caption[-1] not in ".?!:":
            sentences = [joined("", [self.caption, "."])]
        sentences += [joined("; ", self.constants.values())] if self.constants else []
        levels = sorted(zip(*self.columns, strict=True), key=lambda level: len(set(level)) > 1)
        rows = [tuple(row[at] for at in kept) for row in self.rows]
        entries, panels = self.entries, self.panels
        if self.errors_beneath:
            rows = [row for row in rows for _ in range(2)]
            panels = [title for title in panels for _ in range(2)]
            entries = [
                line
                for row in entries
                for line in zip(*(x._on_two_lines for x in row), strict=True)
            ]
        return Table(
            [self.row_names[at] for at in kept],
            rows,
            list(zip(*levels, strict=True)),
            entries,
            joined(" ", sentences),
            self.notes,
            self.label,
            panels=panels,
        )

    def _panel_titles(self) -> Iterator[str]:
        """For each row, the title of the panel that it begins, or nothing."""
        if not self.panels:
            yield from [""] * len(self.rows)
        for at, (title, rows) in enumerate(itertools.groupby(self.panels)):
            yield joined(": ", [f"Panel {chr(ord('A') + at) if at < 26 else at + 1}", title])
            yield from [""] * (len(list(rows)) - 1)

    def _header_rows(self) -> Iterator[list[tuple[str, int]]]:
        """For each level of the column labels, each label and the columns that it spans."""
        for level in range(len(self.columns[0])):
            groups = itertools.groupby(column[: level + 1] for column in self.columns)
            yield [(labels[-1], len(list(group))) for labels, group in groups]

    def _stubs(self) -> Iterator[list[str]]:
        """The row labels, blank where they repeat the row above."""
        for above, row, title in zip(
            [(), *self.rows], self.rows, self._panel_titles(), strict=False
        ):
            above = () if title else above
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

    def _body(self) -> Iterator[tuple[str, list[str], list[tuple[Entry, str]]]]:
        """For each row, the title of any panel that it begins, its labels and its entries."""
        return zip(self._panel_titles(), self._stubs(), self._with_padding(), strict=True)

    def to_text(self, width: int | None = None) -> str:
        """Aligned plain text. Columns that pass `width` continue in further blocks."""
        table = self._as_shown()
        parts = [_part(table, columns) for columns in _blocks(table, width or math.inf)]
        blocks = ["\n".join(_text_lines(part)) for part in parts]
        caption, *notes = (paragraph(text, width) for text in [table.caption, *table.notes])
        return "\n".join(filter(None, [caption, "\n\n".join(blocks), *notes])) + "\n"

    def to_markdown(self) -> str:
        """A pipe table."""
        table = self._as_shown()
        names = (joined(", ", filter(None, column)) for column in table.columns)
        header = [*map(_markdown, [*table.row_names, *names])]
        body = []
        for title, stub, row in zip(
            table._panel_titles(), table._stubs(), table.entries, strict=True
        ):
            if title:
                body.append([f"*{_markdown(title).strip()}*", *[""] * (len(header) - 1)])
            body.append([*map(_markdown, [*stub, *(each.text for each in row)])])
        lines = [f"| {' | '.join(row)} |" for row in [header, *body]]
        lines.insert(1, "|" + "---|" * len(table.row_names) + "--:|" * len(table.columns))
        caption = f"**{_markdown(table.caption).strip()}**" if table.caption else ""
        parts = [caption, "\n".join(lines), *map(_markdown, table.notes)]
        return "\n\n".join(filter(None, parts)) + "\n"

    def to_latex(self, bare: bool = False) -> str:
        """A booktabs table; a longtable if it would not fit on a page.

        Args:
            bare: Give only the `tabular`, to put in a float of your own. The caption and the notes
                are then comments.
        """
        return "\n".join(filter(None, _latex_lines(self._as_shown(), bare))) + "\n"

    def to_html(self) -> str:
        """A table element."""
        table = self._as_shown()
        levels, lines = list(table._header_rows()), ["<table>"]
        if table.caption:
            lines.append(f"<caption>{_html(table.caption)}</caption>")
        lines.append("<thead>")
        for level in levels:
            names = table.row_names if level is levels[-1] else [""] * len(table.row_names)
            cells = [f'<th class="stub">{_html(name)}</th>' for name in names]
            cells += [f'<th colspan="{span}">{_html(label)}</th>' for label, span in level]
            lines.append(f"<tr>{''.join(cells)}</tr>")
        lines.append("</thead><tbody>")
        width = len(table.row_names) + len(table.columns)
        for title, stub, row in table._body():
            if title:
                lines.append(
                    f'<tr><th class="stub" colspan="{width}"><i>{_html(title)}</i></th></tr>'
                )
            cells = [f'<th class="stub">{_html(label)}</th>' for label in stub]
            cells += [f"<td>{_padded_html(*each)}</td>" for each in row]
            lines.append(f"<tr>{''.join(cells)}</tr>")
        notes = [f'<p class="note">{_html(note)}</p>' for note in table.notes]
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


def _latex_lines(table: Table, bare: bool) -> list[str]:
    head, body = [r"\toprule", *_latex_head(table), r"\midrule"], list[str]()
    alignment = "l" * len(table.row_names) + "r" * len(table.columns)
    for title, labels, row in table._body():
        if title:
            heading = rf"\multicolumn{{{len(alignment)}}}{{l}}{{\textit{{{_latex(title)}}}}} \\*"
            body += [r"\addlinespace", heading] if body else [heading]
        cells = [*map(_latex, labels), *itertools.starmap(_latex_entry, row)]
        body.append(" & ".join(cells) + r" \\")
    tabular = [rf"\begin{{tabular}}{{{alignment}}}", *head, *body, r"\bottomrule", r"\end{tabular}"]
    if bare:
        comments = [r"Needs \usepackage{booktabs}", *map(_latex, [table.caption, *table.notes])]
        return [*(f"% {escaping.one_line(text)}" for text in comments if text), *tabular]
    # A label takes its number from a caption.
    label = rf"\label{{{table.label}}}" if table.label else ""
    caption = [rf"\caption{{{_latex(table.caption)}}}{label}"] if table.caption or label else []
    notes = rf"\par{{\footnotesize\noindent {_latex(joined(' ', table.notes))}\par}}"
    if len(body) > _MOST_ROWS_ON_A_PAGE:
        return [
            r"% Needs \usepackage{booktabs,longtable}",
            r"{\scriptsize\setlength{\tabcolsep}{3pt}",
            rf"\begin{{longtable}}{{{alignment}}}",
            *(rf"{text} \\" for text in caption),
            *(*head, r"\endfirsthead", *head, r"\endhead"),
            *(*body, r"\bottomrule", r"\end{longtable}}", notes),
        ]
    return [
        r"% Needs \usepackage{booktabs}",
        *(r"\begin{table}[htbp]", r"\centering\small", *caption),
        r"\smallskip" if caption else "",
        # The box is measured, so that the notes are as wide as the table.
        r"\sbox0{" + "\n".join(tabular) + "}",
        r"\ifdefined\resizebox\ifdim\wd0>\linewidth\sbox0{\resizebox{\linewidth}{!}{\usebox0}}\fi\fi",
        r"\begin{minipage}{\wd0}\usebox0\par\smallskip",
        *(notes, r"\end{minipage}", r"\end{table}"),
    ]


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
        panels=[table.panels[at] for at in kept] if table.panels else (),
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
    titled = zip(map(escaping.one_line, table._panel_titles()), lines[len(head) :], strict=True)
    rows = [each for title, row in titled for each in ([title, row] if title else [row])]
    return [rule, *lines[: len(head)], rule, *rows, rule]
