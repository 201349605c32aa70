"""Time as people write it: numbers, quarters, months, fiscal years and dates."""

import calendar
import re
from collections.abc import Callable, Sequence
from typing import Literal, NamedTuple

import numpy as np
import pandas as pd

from mcsim.model import DataError
from mcsim.panels import values
from mcsim.panels.year_ends import looks_like_days, periods_of_dates

DateOrder = Literal["dmy", "mdy", "ymd"]

_MONTHS = "january february march april may june july august september october november december"
_WORDS = {
    **dict.fromkeys(("q", "qtr", "quarter", "t", "k"), "q"),
    **dict.fromkeys(("h", "s"), "h"),
    "m": "m",
}
_NOISE = re.compile(r"(?<=\d)(t|\s+|:)\d\d?:\d\d.*|(?<=\d)(st|nd|rd|th)\b|fy|fiscal|year")
_FIRST_SHORT_YEAR = 69  # as in POSIX, 69 is 1969 and 68 is 2068
_YEARS = range(1700, 2200)
_EXAMPLES = "2019, 2019Q1, 2019-01, Jan 2019, 2019/20, 2019-12-31 or 31/12/2019"


class Times(NamedTuple):
    """A number for each row, or NaN; any words for those numbers; and how they were read."""

    values: np.ndarray
    labels: dict[float, str]
    notes: list[str]


class _Spelling(NamedTuple):
    """`shape` has a letter for each part: Y for four digits, n for fewer, M for a month's name."""

    shape: str
    numbers: list[int]
    digits: list[int]

    @classmethod
    def of(cls, text: str) -> "_Spelling":
        shape, numbers, digits = "", list[int](), list[int]()
        for part in re.findall(r"[0-9]+|[^\W\d_]+", _NOISE.sub("", text.lower())):
            months = [at for at, name in enumerate(_MONTHS.split(), 1) if name.startswith(part)]
            if part.isdecimal():
                shape += {1: "n", 2: "n", 4: "Y"}.get(len(part), "?")
                numbers, digits = [*numbers, int(part[:9])], [*digits, len(part)]
            elif months and len(part) >= 3:
                shape, numbers, digits = f"{shape}M", [*numbers, *months], [*digits, 0]
            else:
                shape += _WORDS.get(part, "?")
        return cls(shape, numbers, digits)

    def year(self, at: int) -> int:
        number = self.numbers[at]
        return (
            number if self.digits[at] == 4 else 2000 + number - 100 * (number >= _FIRST_SHORT_YEAR)
        )


def read_times(
    frame: pd.DataFrame, name: str, firm: np.ndarray, step: float | None, order: DateOrder | None
) -> Times:
    """Dates count in years, or in months if a firm has several in a year.

    With a `step`, digits are plain numbers unless there is an `order` too.
    """
    column = frame[name]
    if isinstance(column.dtype, pd.PeriodDtype):
        return Times(np.where(column.isna(), np.nan, column.array.asi8), {}, [])
    reader = _Reader(column, firm, step, order)
    try:
        numbers = values.numbers(frame, [name])[name]
    except DataError:
        found = reader.of_text()
    else:
        written = reader.of_digits(numbers) if step is None or order else None
        found = written or Times(numbers, {}, [])
    unused = order is not None and not reader.has_dates
    found.notes.extend([f"--date-order has no effect: {name} holds no such dates."] * unused)
    return found


class _Reader:
    def __init__(
        self, column: pd.Series, firm: np.ndarray, step: float | None, order: DateOrder | None
    ) -> None:
        self._column, self._firm, self._step, self._order = column, firm, step, order
        self.has_dates = False

    def of_text(self) -> Times:
        codes, texts = pd.factorize(values.as_text(self._column))
        spelled = list(map(_Spelling.of, texts))
        closest = np.zeros(len(spelled), bool)
        for kind, count in _kinds(spelled).items():
            counts = np.array(list(map(count, spelled)), float)
            if not np.isnan(counts).any():
                return self._counted(counts, codes, texts, kind)
            closest = max(closest, ~np.isnan(counts), key=np.sum)
        dates = {order: [_date(each, order) for each in spelled] for order in self._orders}
        if found := self._of_dates(dates, codes):
            return found
        closest = max(closest, *(~np.isnat(np.array(each)) for each in dates.values()), key=np.sum)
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
        quarters = all(re.fullmatch(r"\d{4}\.[1-4]", text) for text in texts)
        padded = texts if quarters else [re.sub(r"\.1$", ".10", text) for text in texts]
        parts = [re.fullmatch(r"(\d{4})\.?(\d\d?|\d{4})", text) for text in padded]
        if all(part and int(part[1]) in _YEARS for part in parts) and not looks_like_days(
            numbers, self._firm
        ):
            spelled = [_Spelling.of(f"{part[1]}-{part[2]}") for part in parts if part]
            for kind, count in _kinds(spelled).items():
                counts = np.array(list(map(count, spelled)), float)
                # Five digits are quarters or halves, or else a count of something.
                if not np.isnan(counts).any() and (kind != "months" or len(padded[0]) > 5):
                    return self._counted(counts, codes, texts, kind)
        if all(re.fullmatch(r"\d{7,8}" if self._order is None else r"\d{5,8}", x) for x in texts):
            dates = {order: [_digits_date(x, order) for x in texts] for order in self._orders}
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
        return None

    @property
    def _orders(self) -> Sequence[DateOrder]:
        return [self._order] if self._order else ["dmy", "mdy", "ymd"]

    def _counted(
        self, counts: np.ndarray, codes: np.ndarray, texts: Sequence[str], kind: str
    ) -> Times:
        in_doubt = kind != "years" and not any(map(str.isalpha, "".join(texts)))
        labels = dict(sorted(zip(counts.tolist(), texts, strict=True), reverse=True))
        note = f"The values of {self._column.name} are read as {kind}."
        return Times(np.append(counts, np.nan)[codes], labels, [note] * in_doubt)

    def _of_dates(
        self, dates: dict[DateOrder, list[np.datetime64]], codes: np.ndarray
    ) -> Times | None:
        valid = {order: days for order, days in dates.items() if not np.isnat(np.array(days)).any()}
        if len(valid) > 1:  # the same as the others, or with a short year in front, which is rare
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


def _kinds(spelled: Sequence[_Spelling]) -> dict[str, Callable[[_Spelling], float]]:
    """For each kind of period, the function that counts it. 2011-12 is a year if all others are."""
    bare = [each for each in spelled if each.shape in ("Yn", "nY")]
    short = all(1 in each.digits for each in bare)
    highest = max((min(each.numbers) for each in bare), default=0) if short else 12
    return {
        "years": _year,
        "half-years": lambda each: _within_year(each, "h", 2, bare=highest == 2),
        "quarters": lambda each: _within_year(each, "q", 4, bare=highest <= 4),
        "months": lambda each: _within_year(each, "m", 12, bare=True),
    }


def _year(spelled: _Spelling) -> float:
    if spelled.shape in ("Y", "n"):
        return spelled.year(0)
    if spelled.shape in ("YY", "Yn", "nn") and min(spelled.digits) > 1:
        following = (spelled.year(0) + 1) % 10 ** spelled.digits[1]
        return spelled.year(0) if spelled.numbers[1] == following else np.nan
    return np.nan


def _within_year(spelled: _Spelling, letter: str, per_year: int, bare: bool) -> float:
    parts = spelled.shape.replace(letter, "", 1)
    named = letter == "m" and parts in ("MY", "YM", "Mn", "nM")
    marked = parts != spelled.shape and parts in ("Yn", "nY", "nn")
    if not (named or marked or (bare and parts in ("Yn", "nY"))):
        return np.nan
    year = int(spelled.digits[1] > spelled.digits[0])
    part = spelled.numbers[1 - year]
    return per_year * spelled.year(year) + part if 1 <= part <= per_year else np.nan


def _date(spelled: _Spelling, order: str) -> np.datetime64:
    """A year of four digits in front, or a month's name, settles the order."""
    if not re.fullmatch(r"Y[nM]n|(nn|nM|Mn)[Yn]", spelled.shape):
        return np.datetime64("NaT", "D")
    if spelled.shape[0] == "Y":
        order = "ymd"
    elif "M" in spelled.shape and (order != "ymd" or spelled.shape != "nMn"):
        order = "mdy" if spelled.shape[0] == "M" else "dmy"
    year = spelled.year(order.index("y"))
    month, day = (spelled.numbers[order.index(part)] for part in "md")
    if year in _YEARS and 1 <= month <= 12 and 1 <= day <= calendar.monthrange(year, month)[1]:
        return np.datetime64(f"{year}-{month:02}-{day:02}")
    return np.datetime64("NaT", "D")


def _digits_date(text: str, order: str) -> np.datetime64:
    text = text.zfill(8 if len(text) > 6 else 6)  # a number has lost its leading zero
    parts = (
        (text[:-4], text[-4:-2], text[-2:]) if order == "ymd" else (text[:2], text[2:4], text[4:])
    )
    return _date(_Spelling.of("-".join(parts)), order)
