"""From a time column to consecutive periods."""

import numpy as np
import pandas as pd

from mcsim.model import DataError
from mcsim.panels import values

# Beyond this many periods for each one that has data, empty stretches are shortened to one period.
_MOST_EMPTY = 3


def times(frame: pd.DataFrame, name: str, firm: np.ndarray) -> np.ndarray:
    """Times as numbers. Dates count in years, or in months if a firm has several in a year."""
    column = frame[name]
    if isinstance(column.dtype, pd.PeriodDtype):
        return np.where(column.isna(), np.nan, column.array.asi8)
    text = None if values.is_numeric(column) else values.as_text(column)
    if text is None or not (
        text.notna().any() and text.dropna().str.match(r"\d{4}-\d\d-\d\d").all()
    ):
        return values.numbers(frame, [name])[name]
    dates = pd.to_datetime(text.str[:10], format="%Y-%m-%d", errors="coerce")
    if (faulty := dates.isna() & text.notna()).any():
        raise DataError(
            f"The column {name!r} has no valid date in {values.rows_at_fault(column, faulty)}."
        )
    year, month = (
        part.to_numpy(float, na_value=np.nan) for part in (dates.dt.year, dates.dt.month)
    )
    known = pd.DataFrame({"firm": firm, "year": year, "month": month})[firm >= 0].dropna()
    within_years = known.drop_duplicates().duplicated(["firm", "year"]).any()
    return 12 * year + month if within_years else year


def number_periods(
    time: np.ndarray, firm: np.ndarray, name: str, step: float | None
) -> tuple[np.ndarray, dict[int, float], list[str]]:
    """Each row's period, the time of each period, and notes on what that does to lags."""
    distinct, position = np.unique(time, return_inverse=True)
    gaps, notes = np.diff(distinct), []
    if step is not None and not step > 0:
        raise DataError(f"time_step must be above 0, but it is {step}.")
    if step is None:
        step = float(gaps.min()) if len(gaps) else 1.0
        if step != 1:
            notes.append(f"The values of {name} are {step:g} apart, which is taken as one period.")
    steps = np.round(gaps / step)
    if (uneven := (np.abs(gaps / step - steps) > 1e-6) | (steps == 0)).any():
        at = int(np.argmax(uneven))
        raise DataError(
            f"The column {name!r} goes from {distinct[at]:.10g} to {distinct[at + 1]:.10g}, which "
            f"is no multiple of the period, {step:g}. Set --time-step, or number the periods."
        )
    if (steps > 1).any():
        at = int(np.argmax(steps > 1))
        notes.append(
            f"No firm is observed between {distinct[at]:.10g} and {distinct[at + 1]:.10g}, so no "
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
    return index[position], dict(zip(index.tolist(), distinct.tolist(), strict=True)), notes
