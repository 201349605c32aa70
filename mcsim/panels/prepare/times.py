"""Time as people write it: numbers, quarters, months, fiscal years and dates."""

import re
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from mcsim.model import DataError
from mcsim.panels.prepare import calendars, values
from mcsim.panels.prepare.calendars import PER_YEAR, DateOrder, Spelling
from mcsim.panels.prepare.conventions import Reading
from mcsim.panels.prepare.year_ends import is_yearly, looks_like_days, periods_of_dates

_EXAMPLES = "2019, 2019Q1, 2019-01, Jan 2019, 2019/20, 2019-12-31 or 31/12/2019"
_WEEKS = 53


class Times(NamedTuple):
    """Each row's time as a number or NaN, the labels of those numbers, and notes for the user."""

    values: np.ndarray
    labels: dict[float, str]
    notes: list[str]


def read_times(frame: pd.DataFrame, name: str, firm: np.ndarray, reading: Reading) -> Times:
    """Dates count in years, or in months if a firm has several in a year.

    With a time step, digits are plain numbers unless there is an order of dates too.
    """
    column, step, order = frame[name], reading.time_step, reading.date_order
    if isinstance(column.dtype, pd.PeriodDtype):
        return Times(np.where(column.isna(), np.nan, column.array.asi8), {}, [])
    if reading.periods_per_year:
        return _in_parts_of_years(column, reading.periods_per_year)
    reader = _TimeReader(column, firm, step, order)
    try:
        numbers = values.numbers(frame, [name])[name]
    except DataError:
        found = reader.of_text()
    else:
        written = reader.of_digits(numbers) if step is None or order else None
        found = written or Times(numbers, {}, [])
    if order is not None and not reader.has_dates:
        found.notes.append(f"--date-order has no effect: {name} holds no such dates.")
    return found


def _distinct_texts(column: pd.Series) -> tuple[np.ndarray, list[str]]:
    codes, distinct = pd.factorize(column if values.is_numeric(column) else values.as_text(column))
    return codes, [f"{x:.15g}" if isinstance(x, float) else str(x) for x in distinct]


def _in_parts_of_years(column: pd.Series, per_year: int) -> Times:
    codes, texts = _distinct_texts(column)
    years, parts = calendars.numbered_parts(texts)
    if (faulty := ~((parts >= 1) & (parts <= per_year))).any():
        raise DataError(
            f"With --periods-per-year {per_year}, each {column.name!r} must be a year and a number "
            f"from 1 to {per_year}, as in 201901 or 2019-1, unlike "
            f"{values.rows_at_fault(column, np.append(faulty, False)[codes])}."
        )
    counts = per_year * years + parts
    return Times(np.append(counts, np.nan)[codes], dict(zip(counts, texts, strict=True)), [])


def _refuse_unclear_parts(column: pd.Series, per_year: int | None) -> None:
    """Raise if a year and a number may count other parts of a year than `per_year` of them.

    201101, 201102, 201201 are half-years, or months with a gap. None stands for plain numbers.
    """
    codes, texts = _distinct_texts(column)
    years, parts = calendars.numbered_parts(texts)
    if np.isnan(parts).any() or len(set(years)) < 2 or not 1 <= parts.min() < parts.max() <= _WEEKS:
        return
    highest = int(parts.max())
    is_even = per_year and len(set(np.diff(np.unique(per_year * years + parts)))) == 1
    if highest == per_year or is_even:
        return
    other = f"--periods-per-year {per_year}" if per_year else "--time-step 1 for plain numbers"
    first = np.append(years == years.min(), False)[codes] & ~column.duplicated()
    raise DataError(
        f"The column {column.name!r} has a year and a number up to {highest}, as in "
        f"{values.rows_at_fault(column, first)}, and does not show how many periods a year has. "
        f"Set --periods-per-year {highest} if that is all of them, or else {other}."
    )


class _TimeReader:
    """Tries each way in which a column of times may be written."""

    def __init__(
        self, column: pd.Series, firm: np.ndarray, step: float | None, order: DateOrder | None
    ) -> None:
        self._column, self._firm, self._step, self._order = column, firm, step, order
        self.has_dates = False

    def of_text(self) -> Times:
        codes, texts = pd.factorize(values.as_text(self._column))
        spelled = list(map(Spelling.of, texts))
        if periods := calendars.counted(spelled):
            return self._counted(*periods, codes, texts)
        dates = {order: [calendars.date_of(x, order) for x in spelled] for order in self._orders}
        if found := self._of_dates(dates, codes):
            return found
        readings = [list(map(count, spelled)) for count in calendars.kinds(spelled).values()]
        closest = max((pd.notna(np.array(x)) for x in [*readings, *dates.values()]), key=np.sum)
        raise DataError(
            f"The column {self._column.name!r} has no valid time, or one of another kind than the "
            f"rest, in {values.rows_at_fault(self._column, np.append(~closest, False)[codes])}. "
            f"Write all times alike, as in {_EXAMPLES}."
        )

    def of_digits(self, numbers: np.ndarray) -> Times | None:
        """201912, 20194, 2019.4, 201920, 20191231, 31122019, or a count of days."""
        codes, distinct = pd.factorize(np.where(np.isfinite(numbers), numbers, np.nan))
        texts = [f"{each:.15g}" for each in distinct]
        if len(texts) < 2:
            return None
        periods = calendars.years_and_parts(texts)
        if periods and not looks_like_days(numbers, self._firm):
            return self._counted(*periods, codes, texts)
        if all(re.fullmatch(r"\d{7,8}" if self._order is None else r"\d{5,8}", x) for x in texts):
            dates = {way: [calendars.date_of_digits(x, way) for x in texts] for way in self._orders}
            if found := self._of_dates(dates, codes):
                return found
        if looks_like_days(numbers, self._firm):
            # Excel, Stata and R all count from about a new year. The label is that of the first.
            days = np.datetime64("1899-12-30") + np.round(numbers).astype("timedelta64[D]")
            counts = periods_of_dates(days, self._firm, self._column, self._step)
            first = pd.Series(numbers).groupby(counts).min().map("{:.10g}".format)
            return Times(
                counts, first.to_dict(), [f"{self._column.name} is read as a count of days."]
            )
        if {0, 99} <= set(distinct) <= set(range(100)) and len(distinct) < 100:
            years = numbers + np.where(numbers >= min(set(range(100)) - set(distinct)), 1900, 2000)
            return Times(years, {}, [f"The values of {self._column.name} are read as years."])
        if all(len(text) == 6 for text in texts):  # as weeks are written
            _refuse_unclear_parts(self._column, None)
        return None

    @property
    def _orders(self) -> Sequence[DateOrder]:
        return [self._order] if self._order else ["dmy", "mdy", "ymd"]

    def _counted(
        self, kind: str, counts: np.ndarray, codes: np.ndarray, texts: Sequence[str]
    ) -> Times:
        ends = np.append(calendars.days_of(kind, counts)[:, 0], np.datetime64("NaT", "D"))[codes]
        if (
            self._step is None
            and len(np.unique(counts % PER_YEAR[kind])) > 1
            and is_yearly(ends, self._firm)
        ):
            note = f"The values of {self._column.name} are read as the ends of firms' own years."
            return Times(periods_of_dates(ends, self._firm, self._column, None), {}, [note])
        in_doubt = kind != "years" and not any(map(str.isalpha, "".join(texts)))
        in_doubt &= len(np.unique(counts % PER_YEAR[kind])) > 1
        if in_doubt and self._step is None:
            _refuse_unclear_parts(self._column, PER_YEAR[kind])
        labels = dict(sorted(zip(counts.tolist(), texts, strict=True), reverse=True))
        note = f"The values of {self._column.name} are read as {kind}."
        return Times(np.append(counts, np.nan)[codes], labels, [note] if in_doubt else [])

    def _of_dates(
        self, dates: dict[DateOrder, list[np.datetime64]], codes: np.ndarray
    ) -> Times | None:
        valid = {order: days for order, days in dates.items() if not np.isnat(np.array(days)).any()}
        if len(valid) > 1:  # ymd then repeats another order, or needs a rare two-digit year first
            valid.pop("ymd", None)
        if len(valid) > 1 and valid["dmy"] == valid["mdy"]:
            del valid["mdy"]
        if not valid:
            return None
        self.has_dates = True
        by_row = [np.append(days, np.datetime64("NaT", "D"))[codes] for days in valid.values()]
        readings, errors = [], []
        for days in by_row:
            try:
                readings.append(periods_of_dates(days, self._firm, self._column, self._step))
            except DataError as error:
                errors.append(error)
        if not readings:
            raise errors[0]
        if errors or not all(np.array_equal(x, readings[0], equal_nan=True) for x in readings):
            doubtful = (by_row[0] != by_row[1]) & (codes >= 0)
            raise DataError(
                f"The dates of {self._column.name!r} may have the day or the month first, as in "
                f"{values.rows_at_fault(self._column, doubtful)}. Set --date-order dmy or mdy."
            )
        return Times(readings[0], {}, [])
