"""A table in aligned plain text."""

import itertools
import math
import textwrap
from collections.abc import Iterator, Sequence
from dataclasses import replace

from rich.cells import cell_len

from mcsim.report import escaping
from mcsim.report.tables.sheets import Sheet

_GAP = "  "
_WIDEST_NOTE = 100


def as_text(table: Sheet, width: int | None) -> str:
    """Columns that pass the width continue in further blocks."""
    parts = [_part(table, columns) for columns in _blocks(table, width or math.inf)]
    blocks = ["\n".join(_text_lines(part)) for part in parts]
    caption, *notes = (paragraph(text, width) for text in [table.caption, *table.notes])
    return "\n".join(filter(None, [caption, "\n\n".join(blocks), *notes])) + "\n"


def paragraph(text: str, width: int | None, indent: str = "") -> str:
    """Text that is wrapped for reading."""
    width = max(min(width or _WIDEST_NOTE, _WIDEST_NOTE), 20)
    return textwrap.fill(escaping.one_line(text), width, subsequent_indent=indent)


def _part(table: Sheet, columns: Sequence[int]) -> Sheet:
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


def _blocks(table: Sheet, width: float) -> list[list[int]]:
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


def _text_lines(table: Sheet) -> list[str]:
    stubs = [list(map(escaping.one_line, row)) for row in [table.row_names, *table.stubs()]]
    stub_widths = [max(map(cell_len, column)) for column in zip(*stubs, strict=True)]
    body = [
        [(entry.text + " " * len(padding), 1) for entry, padding in row]
        for row in table.with_padding()
    ]
    head = [
        [(escaping.one_line(label), span) for label, span in row] for row in table.header_rows()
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
    titled = zip(map(escaping.one_line, table.panel_titles()), lines[len(head) :], strict=True)
    rows = [each for title, row in titled for each in ([title, row] if title else [row])]
    return [rule, *lines[: len(head)], rule, *rows, rule]
