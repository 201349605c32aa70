"""From dates to years or months, when the ends of periods drift or differ by firm."""

import numpy as np
import pandas as pd

from mcsim.model import DataError
from mcsim.panels.prepare import values

_MONTH = 365.25 / 12
_LENGTHS = np.array([1, 2, 3, 4, 6, 12])  # of a period, in months
_DRIFT = 10  # days; a year of 52 or 53 weeks ends within a week of its date
_SHORTEST_MONTH = 24


def _by_firm(days: np.ndarray, firm: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The known rows by firm and day, and the days since the firm's previous one, or NaN."""
    known = np.flatnonzero(np.isfinite(days) & (firm >= 0))
    order = known[np.lexsort((days[known], firm[known]))]
    same_firm = np.diff(firm[order], prepend=-1) == 0
    return order, np.where(same_firm, np.diff(days[order], prepend=0), np.nan)


def _usual_gap(gaps: np.ndarray) -> float:
    """The lower quartile of the gaps, since a missed report makes a gap longer than a period."""
    return float(np.quantile(gaps[gaps > 0], 0.25, method="lower")) if (gaps > 0).any() else 365.0


def looks_like_days(numbers: np.ndarray, firm: np.ndarray) -> bool:
    """Whether numbers move by months, quarters or years of unequal numbers of days."""
    gaps = _by_firm(numbers, firm)[1]
    gaps, usual = gaps[gaps > 0], _usual_gap(gaps)
    is_a_period = any(abs(usual - months * _MONTH) <= 3 for months in (1, 3, 6, 12))
    near = np.abs(gaps - np.round(gaps / _MONTH) * _MONTH) <= _DRIFT
    return bool(is_a_period and (gaps % usual).any() and near.mean() > 0.9)


def is_yearly(dates: np.ndarray, firm: np.ndarray) -> bool:
    """Whether nearly every date comes a year or more after its firm's previous one."""
    gaps = _by_firm(np.where(np.isnat(dates), np.nan, dates.astype(np.int64)), firm)[1]
    return bool(
        (gaps > 0).any() and (gaps[gaps > 0] >= 365).mean() > 0.95 and _usual_gap(gaps) < 367
    )


def periods_of_dates(
    dates: np.ndarray, firm: np.ndarray, column: pd.Series, step: float | None
) -> np.ndarray:
    """The year of each date, or its month or day if the firms report more often."""
    days = np.where(np.isnat(dates), np.nan, dates.astype(np.int64))
    order, gaps = _by_firm(days, firm)
    if (usual := _usual_gap(gaps)) < _SHORTEST_MONTH:
        return days
    length = int(_LENGTHS[np.abs(np.log(_LENGTHS * _MONTH / usual)).argmin()])
    counts, shared = _counts(dates, firm, order, gaps, length)
    if shared.any() and step is not None:
        counts, shared = _counts(dates, firm, order, gaps, length := 1)
    if shared.any():
        raise DataError(
            f"Firms report every {length} months, but {column.name!r} has two dates of one firm "
            f"within one such period, in {values.rows_at_fault(column, shared)}. Drop one of "
            "them, or give the months of a period as --time-step."
        )
    return counts


def _counts(
    dates: np.ndarray, firm: np.ndarray, order: np.ndarray, gaps: np.ndarray, length: int
) -> tuple[np.ndarray, np.ndarray]:
    """Each row's period number, and the rows that share it with another date of their firm."""
    periods = np.round(gaps / (length * _MONTH))
    regular = np.abs(gaps - periods * length * _MONTH) <= _DRIFT
    for days_back in (0, _DRIFT):  # a year that ends on 2 January is the one before
        earlier = dates[order] - np.timedelta64(days_back, "D")
        month = earlier.astype("datetime64[M]").astype(np.int64) + 12 * 1970
        steps = np.diff(month // length, prepend=0)
        if (steps == periods)[regular].all():
            break
    # Year-ends may drift around any other day too. Each firm keeps most of its calendar years.
    own = pd.Series(np.cumsum(np.where(regular, periods, steps)))
    index = (own + (month // length - own).groupby(firm[order]).transform("median") // 1).to_numpy()
    counts, shared = np.full(len(dates), np.nan), np.zeros(len(dates), bool)
    last_month = int(np.median(month % length)) + 1 if len(month) else 0
    counts[order] = index if length == 12 else length * index + last_month
    repeated = np.flatnonzero((np.diff(index, prepend=0) == 0) & (gaps > 0))
    shared[order[repeated]] = shared[order[repeated - 1]] = True
    return counts, shared
