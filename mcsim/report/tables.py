"""Tables of performance measures."""

import math
import statistics
import warnings
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import xarray as xr

from mcsim.model import SettingError
from mcsim.model.errors import unknown
from mcsim.report import cubes, remarks
from mcsim.report.formats import Entry, Table

Record = tuple[dict[str, str], Entry]

_MOST_DECIMALS = 8
_MOST_ENTRIES = 200_000


def table(
    cube: xr.Dataset,
    measures: Sequence[str] | str = ("bias", "rmse", "coverage"),
    *,
    rows: Sequence[str] | str | None = None,
    columns: Sequence[str] | str | None = None,
    select: Mapping[str, Any] | None = None,
    mcse: bool = True,
    caption: str = "",
) -> Table:
    """A table from a summary, or from draws.

    Args:
        cube: What `mcsim.summarize`, `mcsim.run` or `mcsim.load` returned.
        measures: Variables of the summary. The table adds what is needed to read them:
            failed fits, counts that are not the caption's, and the estimates that have no truth.
        rows: Dimensions that go down the table. `measure` counts as a dimension.
        columns: Dimensions that go across. A dimension named in neither goes down, except
            `measure`, which goes across.
        select: Labels to keep, by dimension.
        mcse: Whether to show Monte Carlo errors. They set the digits either way.
        caption: The title.
    """
    summary, names = cubes.as_summary(cube, select), _listed(measures)
    records = [record for name in names for record in _records(summary, name)]
    notes = [remarks.explain_failures(summary)]
    counts = _counts(summary, names)
    if (unjudged := remarks.without_truth(summary, names)) is not None:
        notes.append(remarks.explain_no_truth(unjudged))
        vanished = _vanished(summary, unjudged, names)
        if vanished and records:
            warnings.warn(notes[-1], stacklevel=2)
        records += vanished
    if not records:
        records = _records(summary, "n_run") if "n_run" in summary else []
    records += counts + _failures(summary, records)
    if not records:
        raise SettingError(f"The cube has no values of {', '.join(names)}.")
    order = {str(name): list(map(cubes.label_text, summary[name].values)) for name in summary.dims}
    rows, columns = _arrange(records, _listed(rows), _listed(columns))
    records = _with_digits(records, [name for name in columns if name != "measure"], mcse)
    marks = dict.fromkeys(mark for _, entry in records for mark in entry.mark)
    notes = [
        _replications_note(summary, mcse),
        "A count beside an entry gives the replications behind it." * bool(counts),
        *notes,
        *(f"{mark} {remarks.explain_mark(summary, mark)}" for mark in marks),
        *cubes.warnings_of(summary),
    ]
    return pivot(records, rows, columns, order, caption, list(filter(None, notes)))


def _counts(summary: xr.Dataset, names: Sequence[str]) -> list[Record]:
    """The counts that the caption does not give, each once."""
    found = {
        tuple(labels.items()): (labels, entry)
        for name in names
        for count, values in remarks.unusual_counts(summary, name)
        if count not in names
        for labels, entry in _records(
            values.transpose(*summary[name].dims).to_dataset(name=count), count
        )
    }
    return list(found.values())


def _vanished(summary: xr.Dataset, unjudged: xr.DataArray, names: Sequence[str]) -> list[Record]:
    """The plain estimates of those estimators that the table would otherwise not show at all."""
    for name in names:
        shown = summary[name].notnull()
        of_a_fit = [each for each in shown.dims if each == "parameter" or each not in unjudged.dims]
        unjudged = unjudged & ~shown.any(of_a_fit)
    plain = [name for name in ("mean", "sd", "interval_length") if name in summary]
    has_point = summary["mean"].notnull()
    masks = {name: unjudged & (has_point != (name == "interval_length")) for name in plain}
    return [record for name in plain for record in _records(summary, name, masks[name])]


def _listed(names: Sequence[str] | str | None) -> list[str]:
    return [names] if isinstance(names, str) else list(names or ())


def _records(summary: xr.Dataset, name: str, where: xr.DataArray | bool = True) -> list[Record]:
    values = cubes.variable(summary, name)
    if values.size > _MOST_ENTRIES:
        raise SettingError(
            f"{name} has {values.size:,} entries, too many for a table. Select some."
        )
    errors = summary.get(f"{name}_mcse", xr.full_like(values, np.nan, float))
    mcse = errors.transpose(*values.dims).values
    marks = {mark: marked.values for mark, marked in remarks.marks_of(summary, name)}
    labels = {str(dim): list(map(cubes.label_text, values[dim].values)) for dim in values.dims}
    # A count of zero marks a hole in the grid.
    present = values.notnull() & where & (values != 0 if name.startswith("n_") else True)
    return [
        (
            {dim: labels[dim][at] for dim, at in zip(labels, index, strict=True)}
            | {"measure": name},
            Entry(
                float(values.values[index]),
                float(mcse[index]),
                mark="".join(m for m in marks if marks[m][index]),
            ),
        )
        for index in map(tuple, np.argwhere(present.values))
    ]


def _failures(summary: xr.Dataset, records: Sequence[Record]) -> list[Record]:
    """The count of failed fits, beside each entry that they were left out of."""
    if "n_failed" not in summary or any(labels["measure"] == "n_failed" for labels, _ in records):
        return []
    dimensions = list(map(str, summary["n_failed"].dims))
    places: dict[tuple[str, ...], dict[Any, dict[str, str]]] = {}
    for labels, _ in records:
        place = labels | {"measure": "failed"}
        places.setdefault(tuple(labels.get(d, "") for d in dimensions), {})[
            tuple(place.items())
        ] = place
    failures = []
    for labels, entry in _records(summary, "n_failed"):
        beside = places.get(
            tuple(labels[d] for d in dimensions), {0: labels | {"measure": "failed"}}
        )
        failures += [(place, entry) for place in beside.values()]
    return failures


def _arrange(
    records: Sequence[Record], rows: list[str], columns: list[str]
) -> tuple[list[str], list[str]]:
    dimensions = list(dict.fromkeys(name for labels, _ in records for name in labels))
    for name in rows + columns:
        if name not in dimensions:
            raise SettingError(unknown("dimension", name, dimensions))
        if (rows + columns).count(name) > 1:
            raise SettingError(f"The dimension {name} is named twice in rows and columns.")
    if "measure" not in rows + columns:
        columns = [*columns, "measure"]
    return [name for name in dimensions if name not in rows + columns] + rows, columns


def decimals_for(mcse: float) -> int:
    """The decimals at which an error shows two significant digits."""
    return min(max(1 - math.floor(math.log10(mcse)), 0), _MOST_DECIMALS)


def show_number(value: float, decimals: int) -> str:
    """Fixed point, unless the number is huge."""
    return f"{value:.2e}" if abs(value) >= 1e6 and decimals else f"{value:z.{decimals}f}"


def _with_digits(records: Sequence[Record], columns: Sequence[str], mcse: bool) -> list[Record]:
    """A measure has the same decimals down a column, from its median error there."""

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


def _replications_note(summary: xr.Dataset, mcse: bool) -> str:
    counts = summary.get("n_run", summary.get("n_valid", xr.DataArray(0))).values
    sizes = sorted({int(counts[counts > 0].min()), int(counts.max())}) if counts.any() else []
    note = f"{' to '.join(f'{size:,}' for size in sizes)} replications. " if sizes else ""
    return (note + "Monte Carlo standard errors in brackets." * mcse).strip()


def pivot(
    records: Sequence[Record],
    rows: Sequence[str],
    columns: Sequence[str],
    order: Mapping[str, Sequence[str]],
    caption: str,
    notes: Sequence[str],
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

    def heading(name: str, label: str) -> str:
        speaks_for_itself = name in ("measure", "source") or label[:1].isalpha()
        return (
            label
            if not label or (speaks_for_itself and label not in ("True", "False"))
            else f"{name}={label}"
        )

    entries = {(key(labels, rows), key(labels, columns)): entry for labels, entry in records}
    row_keys, column_keys = keys(rows), keys(columns)
    return Table(
        list(rows),
        row_keys,
        [tuple(map(heading, columns, each)) or ("value",) for each in column_keys],
        [[entries.get((row, column), Entry()) for column in column_keys] for row in row_keys],
        caption,
        notes,
    )
