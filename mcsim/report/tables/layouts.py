"""From labelled numbers to a table: their digits, their places and their headings."""

import math
import statistics
from collections.abc import Mapping, Sequence

from mcsim.model import SettingError
from mcsim.model.layout import RESULT_DIMENSIONS
from mcsim.report.tables.formats import Entry, Table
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
    records: Sequence[Record], columns: Sequence[str], mcse: bool, fixed: Mapping[str, int]
) -> list[Record]:
    """A measure has the `fixed` decimals, or else those of its median error down a column."""

    def group(labels: Mapping[str, str]) -> tuple[str, ...]:
        return labels["measure"], *(labels.get(name, "") for name in columns)

    errors: dict[tuple[str, ...], list[float]] = {}
    for labels, entry in records:
        if 1e-14 < entry.mcse < math.inf:
            errors.setdefault(group(labels), []).append(entry.mcse)
    usual = {key: decimals_for(statistics.median(values)) for key, values in errors.items()}
    shown = []
    for labels, entry in records:
        decimals = usual.get(group(labels), 0 if entry.value.is_integer() else 3)
        if 1e-14 < entry.mcse < math.inf:  # an error is never shown as zero, nor to many digits
            own = decimals_for(entry.mcse)
            decimals = min(max(decimals, own - 1), own + 1)
        decimals = fixed.get(labels["measure"], decimals)
        error = show_number(entry.mcse, decimals) if mcse and not math.isnan(entry.mcse) else ""
        shown.append(
            (
                labels,
                Entry(
                    entry.value, entry.mcse, show_number(entry.value, decimals), error, entry.mark
                ),
            )
        )
    return shown


def pivot(
    records: Sequence[Record],
    rows: Sequence[str],
    columns: Sequence[str],
    order: Mapping[str, Sequence[str]],
    caption: str,
    notes: Sequence[str],
    renaming: Renaming | None = None,
) -> Table:
    """Lay records out. Labels come in the given order, or else as they first appear."""
    ranks: dict[str, dict[str, int]] = {}
    for name in [*rows, *columns]:
        seen = dict.fromkeys(
            [*order.get(name, ()), *(labels.get(name, "") for labels, _ in records)]
        )
        ranks[name] = {label: rank for rank, label in enumerate(seen)}

    def key(labels: Mapping[str, str], names: Sequence[str]) -> tuple[str, ...]:
        return tuple(labels.get(name, "") for name in names)

    def keys(names: Sequence[str]) -> list[tuple[str, ...]]:
        distinct = {key(labels, names) for labels, _ in records}
        return sorted(
            distinct,
            key=lambda each: [ranks[n][label] for n, label in zip(names, each, strict=True)],
        )

    names = renaming or Renaming({}, {})

    def title(name: str) -> str:
        new = names.dimension(name)
        return (heading(name) if name in _OUR_DIMENSIONS else name) if new is None else new

    def shown(name: str, label: str) -> str:
        new = names.label(name, label)
        return (heading(label) if name in _OUR_LABELS else label) if new is None else new

    def above(name: str, label: str) -> str:
        speaks_for_itself = name in _OUR_LABELS or label[:1].isalpha()
        if not label or (speaks_for_itself and label not in ("True", "False")):
            return shown(name, label)
        if (new := names.label(name, label)) is not None:
            return new
        return Wording.of(f"{title(name)}={label}", joined(" = ", [title(name), label]).parts)

    entries = {(key(labels, rows), key(labels, columns)): entry for labels, entry in records}
    row_keys, column_keys = keys(rows), keys(columns)
    for at, name in enumerate([*rows, *columns]):
        labels = (
            {each[at] for each in row_keys}
            if name in rows
            else {each[at - len(rows)] for each in column_keys}
        )
        if len({shown(name, label) for label in labels}) < len(labels):
            raise SettingError(f"rename gives two labels of {name} the same name.")
    return Table(
        list(map(title, rows)),
        [tuple(map(shown, rows, each)) for each in row_keys],
        [tuple(map(above, columns, each)) or (heading("value"),) for each in column_keys],
        [[entries.get((row, column), Entry()) for column in column_keys] for row in row_keys],
        caption,
        notes,
    )
