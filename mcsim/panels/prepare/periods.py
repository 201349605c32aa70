"""Each row's firm, and its place among consecutive periods."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from mcsim.model import DataError
from mcsim.panels.prepare import categories, values
from mcsim.panels.prepare.conventions import Reading
from mcsim.panels.prepare.times import read_times
from mcsim.panels.roles import Roles

# Beyond this many periods for each one that has data, empty stretches are shortened to one period.
_MOST_EMPTY = 3


class Located(NamedTuple):
    """Each row's firm, time and period. `known` marks the rows that have a firm and a time."""

    firm: np.ndarray
    time: np.ndarray
    period: np.ndarray
    known: np.ndarray
    labels: dict[int, str]
    notes: list[str]


def locate(frame: pd.DataFrame, roles: Roles, reading: Reading) -> Located:
    """Read the columns of firm and time."""
    if roles.id is None or roles.time is None:
        raise DataError(
            "A panel needs its firm and period columns. Name them with --id and --time."
        )
    ids = categories.categories(frame[roles.id])
    # A firm's dates show how long a period is, and its periods show which ids are one firm.
    merged = categories.as_numbers(ids).codes
    try:
        times = read_times(frame, roles.time, merged, reading)
    except DataError:
        times = read_times(frame, roles.time, merged := ids.codes, reading)
    firm, notes = categories.firms(frame[roles.id], ids, times.values, reading.ids)
    if not np.array_equal(firm, merged):
        times = read_times(frame, roles.time, firm, reading)
    known, period = (firm >= 0) & np.isfinite(times.values), np.zeros(len(frame), int)
    period[known], labels, on_lags = _number_periods(
        times.values[known], firm[known], roles.time, reading.time_step, times.labels
    )
    return Located(firm, times.values, period, known, labels, [*on_lags, *times.notes, *notes])


def refuse_duplicates(frame: pd.DataFrame, roles: Roles, where: Located) -> None:
    """Raise `DataError` if a firm has two rows in a period."""
    pairs = pd.DataFrame({"firm": where.firm, "period": where.period})[where.known]
    repeated = np.zeros(len(frame), bool)
    repeated[where.known] = pairs.duplicated(keep=False)
    if repeated.any():
        at = np.argmax(repeated)
        first = repeated & (where.firm == where.firm[at]) & (where.period == where.period[at])
        labels = frame[roles.id].astype(str) + ", " + frame[roles.time].astype(str)
        raise DataError(
            f"Each pair of {roles.id!r} and {roles.time!r} may occur once, but {repeated.sum():,} "
            f"rows are duplicates, first {values.rows_at_fault(labels, first)}. "
            "Remove or combine them."
        )


def _number_periods(
    time: np.ndarray, firm: np.ndarray, name: str, step: float | None, labels: dict[float, str]
) -> tuple[np.ndarray, dict[int, str], list[str]]:
    """Each row's period, the time of each period, and notes on what that does to lags."""
    distinct, position = np.unique(time, return_inverse=True)
    if not len(distinct):
        return position, {}, []
    gaps, notes = np.diff(distinct), []
    shown = [labels.get(each, f"{each:.10g}") for each in distinct.tolist()]
    if step is not None and not step > 0:
        raise DataError(f"time_step must be above 0, but it is {step}.")
    if step is None:
        step = float(gaps.min()) if len(gaps) else 1.0
        if step != 1 and not labels:
            notes.append(f"The values of {name} are {step:g} apart, which is taken as one period.")
    steps = np.round(gaps / step)
    if (uneven := (np.abs(gaps / step - steps) > 1e-6) | (steps == 0)).any():
        at = int(np.argmax(uneven))
        raise DataError(
            f"The column {name!r} goes from {shown[at]} to {shown[at + 1]}, which "
            f"is no multiple of the period, {step:g}. Set --time-step, or number the periods."
        )
    if (steps > 1).any():
        at = int(np.argmax(steps > 1))
        notes.append(
            f"No firm is observed between {shown[at]} and {shown[at + 1]}, so no "
            "lag spans that gap. If those periods are consecutive, number them so."
        )
    if steps.sum() > _MOST_EMPTY * len(distinct):
        steps = np.minimum(steps, 2)
        notes.append("Long stretches without any firm count as one period in a time trend.")
    index = np.concatenate([[0], np.cumsum(steps)]).astype(int)
    order = np.lexsort((position, firm))
    within = np.diff(index[position][order])[np.diff(firm[order]) == 0]
    if len(within) and np.mean(within == 1) < 0.5:
        notes.append(
            f"Most rows do not follow their firm's previous one by {step:g}, so they have no lag."
        )
    return index[position], dict(zip(index.tolist(), shown, strict=True)), notes
