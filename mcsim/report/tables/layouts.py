"""From labelled numbers to a table: their digits, their places and their headings."""

import math
import statistics
from collections import defaultdict
from collections.abc import Collection, Mapping, Sequence
from dataclasses import replace

from mcsim.model import SettingError
from mcsim.model.layout import RESULT_DIMENSIONS
from mcsim.report.tables.formats import Table
from mcsim.report.tables.sheets import Entry
from mcsim.report.wording import Renaming, Wording, heading, joined

Record = tuple[dict[str, str], Entry]

_MOST_DECIMALS = 8
_OUR_LABELS = ("measure", "source", "statistic")
_OUR_DIMENSIONS = (*RESULT_DIMENSIONS, *_OUR_LABELS, "estimator", "design", "level", "probability")


def decimals_for(mcse: float) -> int:
    """The decimals at which an error shows two significant digits."""
    return min(max(1 - math.floor(math.log10(mcse)), 0), _MOST_DECIMALS)


def show_number(value: float, decimals: int) -> str:
    """Fixed point, unless the number is huge."""
    return f"{value:.2e}" if abs(value) >= 1e6 and decimals else f"{value:z.{decimals}f}"


def with_digits(
    records: Sequence[Record], rows: Sequence[str], mcse: bool, fixed: Mapping[str, int]
) -> list[Record]:
    """Format each entry. A measure has its `fixed` decimals, or else one number of them in a row.

    That number suits the measure's median error in the whole table, unless the row's own errors
    would then be shown as zero, or all to many digits.
    """
    of_measure, of_row = defaultdict(list), defaultdict(list)
    for labels, entry in records:
        if 1e-14 < entry.mcse < math.inf:
            of_measure[labels["measure"]].append(entry.mcse)
            of_row[_key(labels, ["measure", *rows])].append(decimals_for(entry.mcse))
    usual = {name: decimals_for(statistics.median(own)) for name, own in of_measure.items()}
    fractional = {labels["measure"] for labels, entry in records if not entry.value.is_integer()}
    shown = []
    for labels, entry in records:
        name = labels["measure"]
        decimals = usual.get(name, 3 if name in fractional else 0)
        if own := of_row.get(_key(labels, ["measure", *rows])):
            decimals = max(min(decimals, min(own) + 1), max(own) - 1)
        decimals = fixed.get(name, decimals)
        error = show_number(entry.mcse, decimals) if mcse and not math.isnan(entry.mcse) else ""
        value = show_number(entry.value, decimals)
        shown.append((labels, replace(entry, shown=value, shown_mcse=error)))
    return shown


def pivot(
    records: Sequence[Record],
    rows: Sequence[str],
    columns: Sequence[str],
    order: Mapping[str, Sequence[str]],
    renaming: Renaming,
    panels: Sequence[str] = (),
    constants: Sequence[str] = (),
    percentages: Collection[str] = (),
) -> Table:
    """Lay records out. Labels come in the given order, or else as they first appear.

    Args:
        panels, constants: Those of the rows' dimensions that head panels, and that the caption has.
        percentages: The measures that are in per cent.
    """

    def title(name: str) -> str:
        new = renaming.dimension(name)
        return (heading(name) if name in _OUR_DIMENSIONS else name) if new is None else new

    def shown(name: str, label: str) -> str:
        new = renaming.label(name, label)
        text = (heading(label) if name in _OUR_LABELS else label) if new is None else new
        return joined(" ", [text, "(%)"]) if name == "measure" and label in percentages else text

    def above(name: str, label: str) -> str:
        """A column's heading. A bare number or truth value needs the name of its dimension."""
        is_word = (name in _OUR_LABELS or label[:1].isalpha()) and label not in ("True", "False")
        if not label or is_word or renaming.label(name, label) is not None:
            return shown(name, label)
        return Wording.of(f"{title(name)}={label}", joined(" = ", [title(name), label]).parts)

    def in_caption(name: str, label: str) -> str:
        is_ours = name in _OUR_DIMENSIONS and renaming.dimension(name) is None
        return joined(": " if is_ours else " = ", [title(name), shown(name, label)])

    for name in [*rows, *columns]:
        held = {labels.get(name, "") for labels, _ in records}
        if len({shown(name, label) for label in held}) < len(held):
            raise SettingError(f"rename gives two labels of {name} the same name.")
    entries = {(_key(labels, rows), _key(labels, columns)): entry for labels, entry in records}
    row_keys, column_keys = (_sorted_keys(records, names, order) for names in (rows, columns))
    return Table(
        list(map(title, rows)),
        [tuple(map(shown, rows, each)) for each in row_keys],
        [tuple(map(above, columns, each)) or (heading("value"),) for each in column_keys],
        [[entries.get((row, column), Entry()) for column in column_keys] for row in row_keys],
        constants={rows.index(x): in_caption(x, records[0][0].get(x, "")) for x in constants},
        panels=[
            joined(
                ", ", [above(name, label) for name in panels if (label := key[rows.index(name)])]
            )
            for key in (row_keys if panels else ())
        ],
        panel_levels=len(panels),
    )


def _key(labels: Mapping[str, str], names: Sequence[str]) -> tuple[str, ...]:
    return tuple(labels.get(name, "") for name in names)


def _sorted_keys(
    records: Sequence[Record], names: Sequence[str], order: Mapping[str, Sequence[str]]
) -> list[tuple[str, ...]]:
    """The combinations of these dimensions' labels that occur."""
    keys = list(dict.fromkeys(_key(labels, names) for labels, _ in records))
    ranks = []
    for at, name in enumerate(names):
        labels = dict.fromkeys([*order.get(name, ()), *(key[at] for key in keys)])
        ranks.append({label: rank for rank, label in enumerate(labels)})
    return sorted(keys, key=lambda key: [rank[x] for rank, x in zip(ranks, key, strict=True)])
