"""A laid-out table, and its text, Markdown, LaTeX, HTML and CSV."""

import csv
import html
import io
import math
import re
import shutil
import sys
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Annotated

from mcsim.model.settings.coercion import Rule, coerce
from mcsim.report import escaping
from mcsim.report.tables.latex import latex_lines
from mcsim.report.tables.sheets import Entry, Sheet
from mcsim.report.tables.text import as_text
from mcsim.report.wording import joined, readable, typeset

_IS_KEY = re.compile(r"[A-Za-z0-9:._/+-]*").fullmatch
LatexLabel = Annotated[str, Rule(lambda text: bool(_IS_KEY(text)), "of letters, digits and :._/+-")]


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

    def _as_shown(self) -> Sheet:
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
                line for row in entries for line in zip(*(x.on_two_lines for x in row), strict=True)
            ]
        return Sheet(
            [self.row_names[at] for at in kept],
            rows,
            list(zip(*levels, strict=True)),
            entries,
            joined(" ", sentences),
            self.notes,
            self.label,
            panels,
        )

    def to_text(self, width: int | None = None) -> str:
        """Aligned plain text. Columns that pass `width` continue in further blocks."""
        return as_text(self._as_shown(), width)

    def to_markdown(self) -> str:
        """A pipe table."""
        table = self._as_shown()
        names = (joined(", ", filter(None, column)) for column in table.columns)
        header = [*map(_markdown, [*table.row_names, *names])]
        body = []
        for title, stub, row in zip(
            table.panel_titles(), table.stubs(), table.entries, strict=True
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
        return "\n".join(filter(None, latex_lines(self._as_shown(), bare))) + "\n"

    def to_html(self) -> str:
        """A table element."""
        table = self._as_shown()
        levels, lines = list(table.header_rows()), ["<table>"]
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
        for title, stub, row in table.body():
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
