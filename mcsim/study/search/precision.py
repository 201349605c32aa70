"""Run each cell until the Monte Carlo error of a measure is below a target."""

import dataclasses
import logging
import math
from collections.abc import Callable, Sequence

import xarray as xr

from mcsim.analysis.measures import COUNTS
from mcsim.analysis.summary import reference_of, summarize
from mcsim.model import SettingError
from mcsim.store import cube
from mcsim.store.manifest import CellRecord
from mcsim.store.rows import RowStore
from mcsim.study.options import SETTINGS_OF_A_CELL, Precision
from mcsim.study.plan import Plan

_GROWTH_BETWEEN_LOOKS = 1.5
_UNKNOWN = "unknown, as the draws do not vary or too few fits succeed"
_NEEDS = {
    "n_std_error": "standard errors",
    "n_interval": "standard errors or intervals, and a truth",
    "n_length": "standard errors or intervals",
    "n_paired": "a second estimator of the same parameter, and a truth",
}
_log = logging.getLogger("mcsim")


def run_to_precision(
    plan: Plan,
    until: Precision,
    rows: RowStore,
    fill: Callable[[Sequence[CellRecord]], None],
    most_that_fit: int,
) -> tuple[list[CellRecord], list[str]]:
    """The cells, and any warning. Looks come at fixed counts, which no interruption moves."""
    cells, cap, found = list(plan.manifest.cells), plan.options.replications, []
    unsettled, count = list(range(len(cells))), min(until.minimum, cap)
    while True:
        for position in unsettled:
            cells[position] = dataclasses.replace(cells[position], replications=count)
        fill([cells[position] for position in unsettled])
        errors = {at: _largest_error(plan, cells[at], until, rows) for at in unsettled}
        if not (unsettled := [at for at, error in errors.items() if error > until.mcse]):
            break
        worst = max(errors.values())
        largest = f"{worst:.3g}" if worst < math.inf else _UNKNOWN
        if plan.options.progress:
            _log.info(
                "After %s replications %d cell(s) are above the target of %g; the largest "
                "error of %s is %s.",
                *(f"{count:,}", len(unsettled), until.mcse, until.measure, largest),
            )
        if count == cap:
            _log.warning(
                "%d cell(s) reached the cap of %d replications before the error of %s fell to "
                "%g. The largest is %s.",
                *(len(unsettled), cap, until.measure, until.mcse, largest),
            )
            break
        reached, count = count, min(cap, max(count + 1, int(count * _GROWTH_BETWEEN_LOOKS)))
        if count > most_that_fit:
            found.append(
                f"{len(unsettled)} cell(s) stopped at {reached:,} replications, before the error "
                f"of {until.measure} fell to {until.mcse:g}: more would not fit in memory."
            )
            break
    return cells, found


def _largest_error(plan: Plan, cell: CellRecord, until: Precision, rows: RowStore) -> float:
    """The largest Monte Carlo error in a cell. It is infinite while some error is unknown."""
    settings = {k: v for k, v in plan.options.summary.items() if k in SETTINGS_OF_A_CELL}
    draws = cube.assemble_cell(plan.manifest, cell, rows)
    summary = summarize(draws, **settings)
    if not summary["n_run"].any():
        return 0.0  # no estimator applies to this cell
    if ((summary["n_run"] > 0) & (summary["n_run"] - summary["n_failed"] < 2)).any():
        return math.inf
    if until.parameter is not None:
        summary = summary.reindex(parameter=[until.parameter])
    if until.measure in COUNTS["n_paired"]:  # the reference is compared with itself
        summary = summary.drop_sel(reference_of(draws, settings.get("reference")))
    if until.measure not in summary or summary[until.measure].isnull().all():
        raise SettingError(_why_undefined(until, cell, summary))
    error = summary[f"{until.measure}_mcse"]
    # Draws that are all alike show nothing of how rare another value is.
    error = error.where(error > 0, math.inf)
    return float(error.where(summary[until.measure].notnull()).max())


def _why_undefined(until: Precision, cell: CellRecord, summary: xr.Dataset) -> str:
    measure = until.measure
    if until.parameter is not None:
        measure += f" of {until.parameter}"
    if cell.labels:
        measure += " at " + ", ".join(f"{name}={label}" for name, label in cell.labels.items())
    if until.measure not in summary:
        need = "an estimator that reports it"
    elif until.measure == "relative_bias":
        need = "an estimate whose truth is not zero"
    else:
        need = _NEEDS.get(summary[until.measure].attrs["count"], "an estimate and its truth")
    return f"until: {measure} is undefined, since it needs {need}. Choose another measure."
