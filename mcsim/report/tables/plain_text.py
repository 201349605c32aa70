"""A table as aligned text that fits a terminal."""

import dataclasses
import itertools
import math
import textwrap
from collections.abc import Iterator, Sequence
from typing import TYPE_CHECKING

from rich.cells import cell_len

from mcsim.report.escaping import one_line

if TYPE_CHECKING:
    from mcsim.report.tables.formats import Table

_GAP = "  "
_WIDEST_NOTE = 100


def render(table: "Table", width: int | None) -> str:
    """The caption, a block for each run of columns that fits, and the notes."""
    blocks = ["\n".join(_lines(_part(table, run))) for run in _runs(table, width or math.inf)]
    caption, *notes = (paragraph(text, width) for text in [table.caption, *table.notes])
    return "\n".join(filter(None, [caption, "\n\n".join(blocks), *notes])) + "\n"


def paragraph(text: str, width: int | None, indent: str = "") -> str:
    """Text that is wrapped for reading."""
    width = max(min(width or _WIDEST_NOTE, _WIDEST_NOTE), 20)
    return textwrap.fill(one_line(text), width, subsequent_indent=indent)


def _part(table: "Table", columns: Sequence[int]) -> "Table":
    """Without the rows that have nothing in these columns."""
    entries = [[row[at] for at in columns] for row in table.entries]
    whole = len(columns) == len(table.columns)
    kept = [at for at, row in enumerate(entries) if whole or any(each.text for each in row)] or [0]
    return dataclasses.replace(
        table,
        rows=[table.rows[at] for at in kept],
        columns=[table.columns[at] for at in columns],
        entries=[entries[at] for at in kept],
    )


def _runs(table: "Table", width: float) -> list[list[int]]:
    """Columns under one heading stay together if they can."""

    def fits(columns: list[int]) -> bool:
        return width == math.inf or len(_lines(_part(table, columns))[0]) <= width

    def groups(columns: list[int], depth: int) -> Iterator[list[int]]:
        if len(columns) == 1 or fits(columns):
            yield columns
        elif depth == len(table.columns[0]):
            yield from ([at] for at in columns)
        else:
            for _, group in itertools.groupby(columns, lambda at: table.columns[at][depth]):
                yield from groups(list(group), depth + 1)

    runs: list[list[int]] = []
    for group in groups(list(range(len(table.columns))), 0):
        if runs and fits(runs[-1] + group):
            runs[-1] += group
        else:
            runs.append(group)
    return runs


def _lines(table: "Table") -> list[str]:
    stubs = [list(map(one_line, row)) for row in [table.row_names, *table._stubs()]]
    stub_widths = [max(map(cell_len, column)) for column in zip(*stubs, strict=True)]
    body = [
        [(entry.text + " " * len(padding), 1) for entry, padding in row]
        for row in table._with_padding()
    ]
    head = [[(one_line(label), span) for label, span in row] for row in table._header_rows()]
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
