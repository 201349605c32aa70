"""A laid-out table, and its text, Markdown, LaTeX, HTML and CSV."""

import csv
import html
import io
import itertools
import math
import textwrap
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field

from rich.cells import cell_len

from mcsim.report import escaping

_MOST_ROWS_ON_A_PAGE = 42
_NOTE_WIDTH = 100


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


@dataclass(frozen=True)
class Table:
    """Labelled rows and columns of entries. `str(table)` is its text."""

    row_names: Sequence[str]
    rows: Sequence[tuple[str, ...]]
    columns: Sequence[tuple[str, ...]]
    entries: Sequence[Sequence[Entry]]
    caption: str = ""
    notes: Sequence[str] = field(default_factory=tuple)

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

    def to_text(self) -> str:
        """Aligned plain text."""
        stubs = [list(map(escaping.one_line, row)) for row in [self.row_names, *self._stubs()]]
        marked = [
            max(len(entry.mark) for entry in column) for column in zip(*self.entries, strict=True)
        ]
        body = [
            [e.text + " " * (pad - len(e.mark)) for e, pad in zip(row, marked, strict=True)]
            for row in self.entries
        ]
        headers = [
            [
                text
                for label, span in level
                for text in [escaping.one_line(label), *[""] * (span - 1)]
            ]
            for level in self._header_rows()
        ]
        blank = [[""] * len(self.row_names)] * (len(headers) - 1)
        grid = [stub + cells for stub, cells in zip(blank + stubs, headers + body, strict=True)]
        widths = [max(map(cell_len, column)) for column in zip(*grid, strict=True)]

        def line(cells: Sequence[str]) -> str:
            gaps = [
                " " * (width - cell_len(text)) for text, width in zip(cells, widths, strict=True)
            ]
            pairs = enumerate(zip(cells, gaps, strict=True))
            return "  ".join(
                t + gap if at < len(self.row_names) else gap + t for at, (t, gap) in pairs
            ).rstrip()

        lines = list(map(line, grid))
        rule = "-" * max(map(cell_len, lines))
        caption, *notes = (
            textwrap.fill(escaping.one_line(t), _NOTE_WIDTH) for t in [self.caption, *self.notes]
        )
        parts = [caption, rule, *lines[: len(headers)], rule, *lines[len(headers) :], rule, *notes]
        return "\n".join(part for part in parts if part) + "\n"

    def to_markdown(self) -> str:
        """A pipe table."""
        header = [*self.row_names, *(", ".join(filter(None, column)) for column in self.columns)]
        body = [
            [*stub, *(e.text for e in row)]
            for stub, row in zip(self._stubs(), self.entries, strict=True)
        ]
        lines = [f"| {' | '.join(map(escaping.markdown, row))} |" for row in [header, *body]]
        lines.insert(1, "|" + "---|" * len(self.row_names) + "--:|" * len(self.columns))
        caption = f"**{escaping.markdown(self.caption).strip()}**" if self.caption else ""
        return (
            "\n\n".join(
                filter(None, [caption, "\n".join(lines), *map(escaping.markdown, self.notes)])
            )
            + "\n"
        )

    def to_latex(self) -> str:
        """A booktabs table; a longtable if it would not fit on a page."""
        stub, head = len(self.row_names), [r"\toprule"]
        *groups, last = self._header_rows()
        for level in groups:
            cells = [
                rf"\multicolumn{{{span}}}{{c}}{{{escaping.latex(label)}}}" for label, span in level
            ]
            ends = itertools.accumulate((span for _, span in level), initial=stub)
            rules = "".join(rf"\cmidrule(lr){{{a + 1}-{b}}}" for a, b in itertools.pairwise(ends))
            head.append(" & ".join([""] * stub + cells) + rf" \\ {rules}")
        labels = [*self.row_names, *(label for label, span in last for _ in range(span))]
        head += [" & ".join(map(escaping.latex, labels)) + r" \\", r"\midrule"]
        body = [
            " & ".join([*map(escaping.latex, labels), *map(_latex_entry, row)]) + r" \\"
            for labels, row in zip(self._stubs(), self.entries, strict=True)
        ]
        alignment = "l" * stub + "r" * len(self.columns)
        caption = [rf"\caption{{{escaping.latex(self.caption)}}}"] if self.caption else []
        notes = [rf"\par{{\footnotesize\noindent {escaping.latex(' '.join(self.notes))}\par}}"]
        if len(body) > _MOST_ROWS_ON_A_PAGE:
            top = [rf"\begin{{longtable}}{{{alignment}}}", *(rf"{text} \\" for text in caption)]
            lines = [
                r"% Needs \usepackage{booktabs,longtable}",
                r"{\scriptsize\setlength{\tabcolsep}{3pt}",
                *top,
            ]
            lines += [
                *head,
                r"\endfirsthead",
                *head,
                r"\endhead",
                *body,
                r"\bottomrule",
                r"\end{longtable}}",
                *notes,
            ]
        else:
            lines = [
                r"% Needs \usepackage{booktabs}",
                r"\begin{table}[htbp]",
                r"\centering\small",
                *caption,
            ]
            lines += [
                rf"\begin{{tabular}}{{{alignment}}}",
                *head,
                *body,
                r"\bottomrule",
                r"\end{tabular}",
            ]
            lines += [r"\par\smallskip\raggedright", *notes, r"\end{table}"]
        return "\n".join(lines) + "\n"

    def to_html(self) -> str:
        """A table element."""
        levels, lines = list(self._header_rows()), ["<table>"]
        lines += [f"<caption>{html.escape(self.caption)}</caption>"] * bool(self.caption) + [
            "<thead>"
        ]
        for level in levels:
            names = self.row_names if level is levels[-1] else [""] * len(self.row_names)
            cells = [f'<th class="stub">{html.escape(name)}</th>' for name in names]
            cells += [f'<th colspan="{span}">{html.escape(label)}</th>' for label, span in level]
            lines.append(f"<tr>{''.join(cells)}</tr>")
        lines.append("</thead><tbody>")
        for stub, row in zip(self._stubs(), self.entries, strict=True):
            cells = [f'<th class="stub">{html.escape(label)}</th>' for label in stub]
            cells += [f"<td>{html.escape(entry.text)}</td>" for entry in row]
            lines.append(f"<tr>{''.join(cells)}</tr>")
        notes = [f'<p class="note">{html.escape(note)}</p>' for note in self.notes]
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
        return self.to_text()

    def _repr_html_(self) -> str:
        return self.to_html()


def _latex_entry(entry: Entry) -> str:
    number = escaping.latex(entry.shown)
    number = f"$-${number[1:]}" if number.startswith("-") else number
    error = f" ({entry.shown_mcse})" if entry.shown_mcse else ""
    return number + error + (rf"\rlap{{{escaping.latex(entry.mark)}}}" if entry.mark else "")
