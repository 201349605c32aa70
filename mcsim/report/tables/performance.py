"""Tables of performance measures."""

import dataclasses
import warnings
from collections.abc import Mapping, Sequence
from functools import partial
from typing import Annotated, Any, Literal

import numpy as np
import xarray as xr

from mcsim.model import SettingError
from mcsim.model.dimensions.joint import labels_along
from mcsim.model.errors import unknown
from mcsim.model.layout import ASKED, FURTHER_MEASURES
from mcsim.model.settings.coercion import Rule, coerce
from mcsim.report import cubes
from mcsim.report.tables import remarks
from mcsim.report.tables.formats import LatexLabel, Table
from mcsim.report.tables.layouts import Record, pivot, with_digits
from mcsim.report.tables.sheets import Entry
from mcsim.report.wording import Renaming, as_wording

_MOST_ENTRIES = 200_000
_SHARES = ("coverage", "_rate", "_power", "rejection_surface", "mean_set_share")
_Digits = Annotated[int, Rule(lambda value: 0 <= value <= 15, "from 0 to 15")]


def table(
    cube: xr.Dataset,
    measures: Sequence[str] | str | None = None,
    *,
    rows: Sequence[str] | str | None = None,
    columns: Sequence[str] | str | None = None,
    panels: Sequence[str] | str | None = None,
    select: Mapping[str, Any] | None = None,
    mcse: bool | Literal["beneath"] = True,
    percent: bool | Sequence[str] | str = False,
    caption: str = "",
    rename: Mapping[Any, Any] | None = None,
    digits: int | Mapping[str, int] | None = None,
    label: str = "",
    notes: Sequence[str] | str = (),
) -> Table:
    """A table from a summary, or from draws.

    Args:
        cube: What `mcsim.summarize`, `mcsim.run` or `mcsim.load` returned.
        measures: Variables of the summary. By default bias, RMSE and coverage, or without a truth
            the centre, spread and tests; then any that `summarize` was asked for. The table adds
            what is needed to read them: failed fits, counts, and estimates that have no truth.
        rows: Dimensions that go down the table. `measure` counts as a dimension.
        columns: Dimensions that go across. A dimension named in neither goes down, except
            `measure`, `level` and `probability`, which go across. If it has only one label, the
            caption gives that.
        panels: Dimensions that split the table into panels, one below the other.
        select: Labels to keep, by dimension.
        mcse: Whether to show Monte Carlo errors, or `"beneath"` for a line of their own. They set
            the digits either way.
        percent: Measures to show in per cent, with their errors. True means coverage and rates.
        caption: The title.
        rename: New names of dimensions, measures and labels, as text or `Math`. For the labels of
            one dimension alone, nest them: `{"n": {10: "small"}}`.
        digits: The decimals of all measures, or of each by name.
        label: For LaTeX's `\\label`.
        notes: Sentences to put before the table's own notes.
    """
    whole = cubes.as_summary(cube)
    summary = cubes.as_summary(whole, select)
    names = default_measures(summary) if measures is None else _listed(measures)
    own_notes = [notes] if isinstance(notes, str | Mapping) else list(notes or ())
    renaming = check_wording(whole, caption, rename, digits, label, own_notes, mcse, percent)
    records = [record for name in names for record in _records(summary, name)]
    remarked = [remarks.explain_failures(summary)]
    counts = _counts(summary, names)
    if (unjudged := remarks.without_truth(summary, names)) is not None:
        remarked.append(remarks.explain_no_truth(unjudged))
        left_out = _left_out(summary, unjudged, names)
        if left_out and records:
            warnings.warn(remarked[-1], stacklevel=2)
        records += left_out
    if not records:
        records = _records(summary, "n_run") if "n_run" in summary else []
    panels, placed = _listed(panels), [*_listed(panels), *_listed(rows), *_listed(columns)]
    across = [d for d in cubes.asked_dimensions(summary) if d not in placed]
    records += [
        ({name: text for name, text in labels.items() if name not in across}, entry)
        for labels, entry in counts + _failures(summary, records)
    ]
    if not records:
        raise SettingError(f"The cube has no values of {', '.join(names)}.")
    order = cubes.texts_along(summary, *summary.dims)
    rows, columns = _arrange(records, panels, _listed(rows), _listed(columns), across)
    percentages = _percentages(whole, percent)
    records = [
        (
            labels,
            Entry(100 * x.value, 100 * x.mcse, mark=x.mark)
            if labels["measure"] in percentages
            else x,
        )
        for labels, x in records
    ]
    records = with_digits(records, rows, bool(mcse), _decimals(whole, digits))
    marks = dict.fromkeys(mark for _, entry in records for mark in entry.mark)
    remarked = [
        *(as_wording("A note", note) for note in own_notes),
        _replications_note(summary, bool(mcse)),
        "A count beside an entry gives the replications behind it." if counts else "",
        remarks.explain_level(summary, names),
        remarks.explain_reference(summary, names, renaming),
        *remarked,
        remarks.explain_thin_tails(summary, names) if mcse else "",
        *(f"{mark} {remarks.explain_mark(summary, mark)}" for mark in marks),
        *cubes.warnings_of(summary),
    ]
    caption = as_wording("The caption", caption or "")
    constants = _constants(records, [name for name in rows if name not in panels], placed)
    return dataclasses.replace(
        pivot(records, rows, columns, order, renaming, panels, constants, percentages),
        caption=caption,
        notes=list(filter(None, remarked)),
        label=label,
        errors_beneath=mcse == "beneath",
    )


def asked_measures(summary: xr.Dataset) -> list[str]:
    """The measures that `summarize` has computed on request."""
    own = [str(name) for name in summary if ASKED in summary[name].attrs]
    return [name for name in ("quantile", *own, "size_adjusted_power") if name in summary.data_vars]


def default_measures(summary: xr.Dataset) -> list[str]:
    """What a reader of this study would look at first."""
    has = partial(cubes.has_values, summary)
    if has("mean_truth") or has("coverage"):
        names = ["bias", "rmse", "coverage"]
    else:
        robust = [] if "quantile" in summary.data_vars else ["median", "iqr"]
        names = list(filter(has, ["mean", "sd", *robust, "mean_se", "interval_length"]))
        names += filter(has, ["test_rejection_rate"])
    names += filter(has, [*FURTHER_MEASURES, *asked_measures(summary)])
    return names or list(filter(has, ["mean_diagnostic", "mean_score"])) or ["n_run"]


def check_wording(
    summary: xr.Dataset,
    caption: Any = "",
    rename: Any = None,
    digits: Any = None,
    label: Any = "",
    notes: Any = (),
    mcse: Any = True,
    percent: Any = False,
) -> Renaming:
    """Refuse a mistake in the arguments of `table` that do not depend on the numbers."""
    coerce("label", label, LatexLabel)
    _decimals(summary, digits)
    for text in [caption or "", *(notes if isinstance(notes, list | tuple) else [notes])]:
        as_wording("A caption or note", text)
    if mcse not in (True, False, "beneath"):
        raise SettingError(f"mcse must be true, false or 'beneath', not {mcse!r}.")
    _percentages(summary, percent)
    return Renaming(rename or {}, cubes.known_names(summary))


def _percentages(summary: xr.Dataset, percent: Any) -> list[str]:
    if percent is True:
        return [name for name in map(str, summary) if name.endswith(_SHARES)]
    names = _listed(percent or None)
    for name in names:
        cubes.variable(summary, name)
        if name in ("model_se_error", "precision_gain"):
            raise SettingError(f"{name} is in per cent already.")
    return names


def _constants(records: Sequence[Record], rows: list[str], placed: Sequence[str]) -> list[str]:
    """The dimensions with one label that the user has not placed. The rows keep at least one."""
    held = {name: {labels.get(name, "") for labels, _ in records} for name in rows}
    constants = [name for name in rows if name not in placed and len(held[name]) == 1]
    if constants and constants == rows:
        constants.remove("estimator" if "estimator" in rows else rows[-1])
    return constants


def _decimals(summary: xr.Dataset, digits: Any) -> dict[str, int]:
    if digits is None:
        return {}
    if not isinstance(digits, Mapping):
        digits = {str(name): digits for name in summary if summary[name].dtype.kind == "f"}
    for name in digits:
        cubes.variable(summary, name)
    return {name: coerce("digits", value, _Digits) for name, value in digits.items()}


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


def _left_out(summary: xr.Dataset, unjudged: xr.DataArray, names: Sequence[str]) -> list[Record]:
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
    if "reference" in values.attrs:  # which is compared with itself, and has no error
        errors = errors.where(errors != 0)
    mcse = errors.transpose(*values.dims).values
    marks = {mark: marked.values for mark, marked in remarks.marks_of(summary, name)}
    labels = [cubes.texts_along(values, dimension) for dimension in values.dims]
    # A count of zero marks a hole in the grid.
    present = values.notnull() & where & (values != 0 if name.startswith("n_") else True)
    return [
        (
            {key: x[at] for own, at in zip(labels, index, strict=True) for key, x in own.items()}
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
    dimensions = list(labels_along(summary, *summary["n_failed"].dims))
    places: dict[tuple[str, ...], list[dict[str, str]]] = {}
    for labels, _ in records:
        places.setdefault(tuple(labels.get(d, "") for d in dimensions), []).append(labels)
    # Several measures give the same place, which `pivot` then fills once.
    return [
        (place | {"measure": "failed"}, entry)
        for labels, entry in _records(summary, "n_failed")
        for place in places.get(tuple(labels[d] for d in dimensions), [labels])
    ]


def _arrange(
    records: Sequence[Record],
    panels: list[str],
    rows: list[str],
    columns: list[str],
    across: list[str],
) -> tuple[list[str], list[str]]:
    """All dimensions of the rows, with those of the panels first, and all of the columns."""
    # A setting or an axis is left out where none of the table's entries has a label of it.
    dimensions = list(dict.fromkeys(k for labels, _ in records for k, x in labels.items() if x))
    placed = panels + rows + columns
    for name in placed:
        if name not in dimensions:
            raise SettingError(unknown("dimension", name, dimensions))
        if placed.count(name) > 1:
            raise SettingError(f"The dimension {name} is named twice in panels, rows and columns.")
    columns = [*columns, *(x for x in ("measure", *across) if x in dimensions and x not in placed)]
    return panels + [name for name in dimensions if name not in placed + columns] + rows, columns


def _replications_note(summary: xr.Dataset, mcse: bool) -> str:
    counts = summary.get("n_run", summary.get("n_valid", xr.DataArray(0))).values
    sizes = sorted({int(counts[counts > 0].min()), int(counts.max())}) if counts.any() else []
    note = f"{' to '.join(f'{size:,}' for size in sizes)} replications. " if sizes else ""
    return note + "Monte Carlo standard errors in brackets." if mcse else note.strip()
