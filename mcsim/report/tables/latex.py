"""A table in LaTeX."""

import itertools

from mcsim.report import escaping
from mcsim.report.tables.sheets import Entry, Sheet
from mcsim.report.wording import joined, typeset

_MOST_ROWS_ON_A_PAGE = 42


def latex_lines(table: Sheet, bare: bool) -> list[str]:
    """The lines of a float, a longtable or a bare tabular. Some are empty."""
    head, body = [r"\toprule", *_latex_head(table), r"\midrule"], list[str]()
    alignment = "l" * len(table.row_names) + "r" * len(table.columns)
    for title, labels, row in table.body():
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


def _latex_head(table: Sheet) -> list[str]:
    stub = len(table.row_names)
    lines: list[str] = []
    *groups, last = table.header_rows()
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
