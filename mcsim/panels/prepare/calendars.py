"""What a written time means: its kind, and its place in the calendar."""

import calendar
import re
from collections.abc import Callable, Sequence
from typing import Literal, NamedTuple

import numpy as np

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
PER_YEAR = {"years": 1, "half-years": 2, "quarters": 4, "months": 12}


class Spelling(NamedTuple):
    """A written time, split into its parts.

    `shape` has a letter for each part: Y for four digits, n for fewer, M for a month's name.
    """

    shape: str
    numbers: list[int]
    digits: list[int]

    @classmethod
    def of(cls, text: str) -> "Spelling":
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


def kinds(spelled: Sequence[Spelling]) -> dict[str, Callable[[Spelling], float]]:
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


def _year(spelled: Spelling) -> float:
    if spelled.shape in ("Y", "n"):
        return spelled.year(0)
    if spelled.shape in ("YY", "Yn", "nn") and min(spelled.digits) > 1:
        following = (spelled.year(0) + 1) % 10 ** spelled.digits[1]
        return spelled.year(0) if spelled.numbers[1] == following else np.nan
    return np.nan


def _within_year(spelled: Spelling, letter: str, per_year: int, bare: bool) -> float:
    parts = spelled.shape.replace(letter, "", 1)
    named = letter == "m" and parts in ("MY", "YM", "Mn", "nM")
    marked = parts != spelled.shape and parts in ("Yn", "nY", "nn")
    if not (named or marked or (bare and parts in ("Yn", "nY"))):
        return np.nan
    year = int(spelled.digits[1] > spelled.digits[0])
    part = spelled.numbers[1 - year]
    return per_year * spelled.year(year) + part if 1 <= part <= per_year else np.nan


def date_of(spelled: Spelling, order: str) -> np.datetime64:
    """The date, or NaT. A leading four-digit year or a month's name overrides `order`."""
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


def date_of_digits(text: str, order: str) -> np.datetime64:
    text = text.zfill(8 if len(text) > 6 else 6)  # a number has lost its leading zero
    parts = (
        (text[:-4], text[-4:-2], text[-2:]) if order == "ymd" else (text[:2], text[2:4], text[4:])
    )
    return date_of(Spelling.of("-".join(parts)), order)


def years_and_parts(texts: Sequence[str]) -> tuple[str, np.ndarray] | None:
    """The kind and the counts of numbers like 201912, 20194, 2019.4 or 201920."""
    quarters = all(re.fullmatch(r"\d{4}\.[1-4]", text) for text in texts)
    padded = texts if quarters else [re.sub(r"\.1$", ".10", text) for text in texts]
    parts = [re.fullmatch(r"(\d{4})\.?(\d\d?|\d{4})", text) for text in padded]
    if not all(part and int(part[1]) in _YEARS for part in parts):
        return None
    found = counted([Spelling.of(f"{part[1]}-{part[2]}") for part in parts if part])
    # Five digits are quarters or halves, or else a count of something.
    return None if found and found[0] == "months" and len(padded[0]) <= 5 else found


def numbered_parts(texts: Sequence[str]) -> np.ndarray:
    """The years, and the numbers within them, of 201904, 2019-4, 2019W04 or 4/2019. Else NaN."""
    # As a number, 2019.10 has lost its zero.
    has_hundredths = any(re.fullmatch(r"\d{4}\.0\d", text) for text in texts)
    found = np.full((2, len(texts)), np.nan)
    for at, text in enumerate(texts):
        if has_hundredths and re.fullmatch(r"\d{4}\.\d", text):
            text += "0"
        match = re.fullmatch(r"(?P<year>\d{4})\D*(?P<part>\d\d?)(\.0)?", text) or re.fullmatch(
            r"\D*(?P<part>\d\d?)\D+(?P<year>\d{4})", text
        )
        if match and int(match["year"]) in _YEARS:
            found[:, at] = int(match["year"]), int(match["part"])
    return found


def counted(spelled: Sequence[Spelling]) -> tuple[str, np.ndarray] | None:
    """The first kind of period that all these are, and their counts."""
    for kind, count in kinds(spelled).items():
        if not np.isnan(counts := np.array(list(map(count, spelled)), float)).any():
            return kind, counts
    return None


def days_of(kind: str, counts: np.ndarray) -> np.ndarray:
    """A row for each period: its first day, and that of the next."""
    index = counts.astype(int)[:, None] - (kind != "years") + np.arange(2)
    months = index * (12 // PER_YEAR[kind]) - 12 * 1970
    return months.astype("datetime64[M]").astype("datetime64[D]")


def days_of_parts(texts: Sequence[str], per_year: int) -> np.ndarray:
    """Like `days_of`, for times such as 201902 in a year of `per_year` periods. Else NaT."""
    years, parts = numbered_parts(texts)[:, :, None]
    ends = parts - 1 + np.arange(2)
    if 12 % per_year:
        return (years - 1970).astype("datetime64[Y]") + (ends * (365 // per_year)).astype("m8[D]")
    return (12 * (years - 1970) + ends * (12 // per_year)).astype("M8[M]").astype("datetime64[D]")


def spans(texts: Sequence[str], order: DateOrder | None) -> list[np.ndarray]:
    """`days_of` for times written alike, once for each way in which they can be read."""
    spelled = list(map(Spelling.of, texts))
    if found := years_and_parts(texts) or counted(spelled):
        return [days_of(*found)]
    readings: dict[bytes, np.ndarray] = {}
    for each in [order] if order else ["dmy", "mdy", "ymd"]:
        days = np.array(
            [
                date_of_digits(text, each) if re.fullmatch(r"\d{7,8}", text) else date_of(own, each)
                for text, own in zip(texts, spelled, strict=True)
            ]
        )
        if not np.isnat(days).any() and not (each == "ymd" and readings):
            readings[days.tobytes()] = days[:, None] + np.arange(2).astype("timedelta64[D]")
    return list(readings.values())
