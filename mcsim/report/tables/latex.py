"""A table in LaTeX."""

import itertools
from typing import TYPE_CHECKING

from mcsim.report import escaping
from mcsim.report.wording import joined, typeset

if TYPE_CHECKING:
    from mcsim.report.tables.formats import Entry, Table

_MOST_ROWS_ON_A_PAGE = 42


def render(table: "Table") -> str:
    """A booktabs table; a longtable if it would not fit on a page."""
    head = [r"\toprule", *_head(table), r"\midrule"]
    body = [
        " & ".join([*map(_text, labels), *itertools.starmap(_entry, row)]) + r" \\"
        for labels, row in zip(table._stubs(), table._with_padding(), strict=True)
    ]
    alignment = "l" * len(table.row_names) + "r" * len(table.columns)
    # A label takes its number from a caption.
    label = rf"\label{{{table.label}}}" if table.label else ""
    caption = [rf"\caption{{{_text(table.caption)}}}{label}"] if table.caption or label else []
    notes = rf"\par{{\footnotesize\noindent {_text(joined(' ', table.notes))}\par}}"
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
            *(r"\begin{table}[htbp]", r"\centering\small", *caption, r"\smallskip" * bool(caption)),
            # The box is measured, so that the notes are as wide as the table.
            rf"\sbox0{{\begin{{tabular}}{{{alignment}}}",
            *(*head, *body, r"\bottomrule", r"\end{tabular}}"),
            r"\ifdefined\resizebox\ifdim\wd0>\linewidth\sbox0{\resizebox{\linewidth}{!}{\usebox0}}\fi\fi",
            r"\begin{minipage}{\wd0}\usebox0\par\smallskip",
            *(notes, r"\end{minipage}", r"\end{table}"),
        ]
    return "\n".join(filter(None, lines)) + "\n"


def _head(table: "Table") -> list[str]:
    stub = len(table.row_names)
    lines: list[str] = []
    *groups, last = table._header_rows()
    for level in groups:
        ends = itertools.accumulate((span for _, span in level), initial=stub)
        spans = zip(level, itertools.pairwise(ends), strict=True)
        ends_here = {
            a for a, column in enumerate(table.columns, stub) if not any(column[len(lines) + 1 :])
        }
        rules = "".join(
            rf"\cmidrule(lr){{{a + 1}-{b}}}"
            for (label, _), (a, b) in spans
            if label and a not in ends_here
        )
        lines.append(
            " & ".join([""] * stub + [_centred(*each) for each in level]) + rf" \\ {rules}"
        )
    labels = (_centred(label, 1) for label, span in last for _ in range(span))
    return [*lines, " & ".join([*map(_text, table.row_names), *labels]) + r" \\"]


def _centred(label: str, span: int) -> str:
    return rf"\multicolumn{{{span}}}{{c}}{{{_text(label)}}}"


def _text(text: str) -> str:
    return typeset(text, escaping.latex)


def _entry(entry: "Entry", padding: str) -> str:
    text = escaping.latex(entry.text)
    text = f"$-${text[1:]}" if text.startswith("-") else text
    return text + (rf"\phantom{{{escaping.latex(padding)}}}" if text and padding else "")
