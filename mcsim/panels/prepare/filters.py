"""`--where`: a condition on the rows, which is parsed here and never run as code.

condition  = part, joined by `and`, `or` and `not` (or & | !), with brackets
part       = column == value | column in (value, ...) | column is missing
"""

import operator
import re
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple, NoReturn

import numpy as np
import pandas as pd

from mcsim.model import DataError, SettingError
from mcsim.model.errors import unknown
from mcsim.panels.prepare import values
from mcsim.panels.prepare.calendars import days_of_parts, spans
from mcsim.panels.prepare.categories import labelled, lookalikes
from mcsim.panels.prepare.conventions import Reading
from mcsim.panels.read.delimited import tidy_name
from mcsim.panels.roles import pick_columns

_TOKEN = re.compile(
    r"""\s*(?:(?P<text>"[^"]*"|'[^']*')|(?P<column>`[^`]*`)"""
    r"""|(?P<sign>[<>=!~]=|&&|\|\||[<>=!~&|()\[\],])|(?P<word>[^\s"'`<>=!~&|()\[\],]+))"""
)
_SAME = {
    "=": "==",
    "~=": "!=",
    "&": "and",
    "&&": "and",
    "|": "or",
    "||": "or",
    "!": "not",
    "~": "not",
    "[": "(",
    "]": ")",
}
_COMPARISONS: dict[str, Callable[[Any, Any], Any]] = {
    "==": operator.eq,
    "!=": operator.ne,
    "<": operator.lt,
    "<=": operator.le,
    ">": operator.gt,
    ">=": operator.ge,
}
_DEEPEST = 50


class _Token(NamedTuple):
    kind: str
    text: str


def _tokens(condition: str) -> Iterator[_Token]:
    at, condition = 0, condition.strip()
    while at < len(condition):
        if not (match := _TOKEN.match(condition, at)):
            raise SettingError(f"The filter {condition!r} has a quote that is not closed.")
        at, kind = match.end(), str(match.lastgroup)
        quoted = kind in ("text", "column")
        yield _Token(kind, match[kind][1:-1] if quoted else _SAME.get(match[kind], match[kind]))


def words_of(condition: str) -> list[str]:
    """The words of a condition that may name a column."""
    return [token.text for token in _tokens(condition) if token.kind in ("word", "column")]


def rows_where(
    frame: pd.DataFrame, condition: str, time: str | None = None, reading: Reading | None = None
) -> tuple[np.ndarray, list[str]]:
    """The rows that meet the condition, and notes. A missing value meets no comparison.

    Args:
        time: The column in which digits such as 20191231 are times, not numbers.
    """
    parser = _Parser(frame, condition, time, reading or Reading())
    met = parser.either(0).fillna(False).to_numpy(bool)
    if parser.tokens:
        parser.fail("`and` or `or`")
    return met, parser.notes


class _Parser:
    def __init__(
        self, frame: pd.DataFrame, condition: str, time: str | None, reading: Reading
    ) -> None:
        self._frame, self._condition, self._time = frame, condition, time
        self._order, self._per_year = reading.date_order, reading.periods_per_year
        self.tokens, self.notes = list(_tokens(condition)), list[str]()

    def fail(self, expected: str) -> NoReturn:
        found = repr(self.tokens[0].text) if self.tokens else "its end"
        raise SettingError(
            f"The filter {self._condition!r} has {found} where {expected} should be. An example: "
            "year >= 2010 and sector in ('metal', 'wood') and `firm size` is not missing"
        )

    def _takes(self, word: str) -> bool:
        first = self.tokens[0] if self.tokens else _Token("", "")
        if found := first.kind in ("sign", "word") and first.text.lower() == word:
            del self.tokens[0]
        return found

    def _needs(self, word: str) -> None:
        if not self._takes(word):
            self.fail(f"`{word}`")

    def _operand(self, expected: str) -> _Token:
        if not self.tokens or self.tokens[0].kind == "sign":
            self.fail(expected)
        return self.tokens.pop(0)

    def either(self, depth: int) -> pd.Series:
        met = self._both(depth)
        while self._takes("or"):
            met |= self._both(depth)
        return met

    def _both(self, depth: int) -> pd.Series:
        met = self._part(depth)
        while self._takes("and"):
            met &= self._part(depth)
        return met

    def _part(self, depth: int) -> pd.Series:
        if depth > _DEEPEST:
            raise SettingError(f"The filter has more than {_DEEPEST} levels of brackets.")
        if self._takes("not"):
            return ~self._part(depth + 1)
        if self._takes("("):
            met = self.either(depth + 1)
            self._needs(")")
            return met
        first = self.tokens[0].text if self.tokens else ""
        if first[:1].isdigit() and first not in map(tidy_name, self._frame.columns):
            self.fail("a column")
        name = self._operand("a column").text
        table = pick_columns(self._frame, [name]).reset_index(drop=True)
        if self._takes("is"):
            negated = self._takes("not")
            self._needs("missing")
            return pd.Series(labelled(table, name).codes < 0, dtype="boolean") ^ negated
        if (negated := self._takes("not")) or self._takes("in"):
            if negated:
                self._needs("in")
            self._needs("(")
            met = self._equal(table, self._operand("a value"))
            while self._takes(","):
                met |= self._equal(table, self._operand("a value"))
            self._needs(")")
            return met ^ negated
        sign = next(filter(self._takes, _COMPARISONS), None) or self.fail("a comparison")
        if sign in ("==", "!="):
            return self._equal(table, self._operand("a value")) ^ (sign == "!=")
        return self._compare(table, sign, self._operand("a value"))

    def _equal(self, table: pd.DataFrame, value: _Token) -> pd.Series:
        """Test equality. A name or code that no row has is refused, since it is likely a typo."""
        met, name = self._compare(table, "==", value), table.columns[0]
        if met.any() or self._is_column(value):
            return met
        names = labelled(table, name).names
        is_number = pd.notna(pd.to_numeric(value.text, errors="coerce"))
        if is_number and names.str.fullmatch(r"-?\d*[.,]\d+").mean() > 0.5:
            return met  # a measurement, as in `k != 0`
        advice = "Correct the value, or leave it out of the filter."
        if not value.text.isascii():
            advice += " If the file's letters look wrong, set --encoding, as in cp1250."
        raise DataError(
            f"{unknown(f'value of {name}', value.text, names[:200])} No row has it. {advice}"
        )

    def _is_column(self, value: _Token) -> bool:
        if value.kind != "word":
            return value.kind == "column"
        is_number = pd.notna(pd.to_numeric(value.text, errors="coerce"))
        return not is_number and value.text in map(tidy_name, self._frame.columns)

    def _compare(self, table: pd.DataFrame, sign: str, value: _Token) -> pd.Series:
        name, compare = table.columns[0], _COMPARISONS[sign]
        number = pd.to_numeric(value.text, errors="coerce") if value.kind == "word" else np.nan
        if pd.api.types.is_bool_dtype(table[name]):
            number = {"true": 1, "false": 0}.get(value.text.lower(), number)
        by_name = sign in ("==", "!=") and not values.is_numeric(table[name])
        if self._is_column(value):
            return compare(_numbers(table), _numbers(pick_columns(self._frame, [value.text])))
        is_time = name.casefold() == (self._time or "").casefold()
        if not np.isnan(number) and not is_time and values.is_numeric(table[name]):
            return compare(_numbers(table), number)
        codes, names = found = labelled(table, name)
        text = tidy_name(value.text)
        is_named = sign in ("==", "!=") and text in names
        met = None if is_named else self._compare_times(name, names, is_time, compare, text)
        if met is not None:
            return _by_row(met, codes)
        if not np.isnan(number):
            try:
                as_numbers = compare(_numbers(table), number)
            except DataError:
                if not by_name:
                    raise
            else:
                if by_name and (alike := lookalikes(found)):
                    self.notes.append(
                        f"The filter takes {name} as a number, so {alike} are one. "
                        "Put the value in quotes to tell them apart."
                    )
                return as_numbers
        if sign not in ("==", "!="):
            raise DataError(
                f"The filter cannot order {name!r} by {value.text!r}. Only numbers and times "
                "have an order."
            )
        # A quoted number may be written in another way, or have a label.
        is_quoted_number = value.kind == "text" and pd.notna(pd.to_numeric(text, errors="coerce"))
        if is_quoted_number and text not in names:
            return self._compare(table, sign, _Token("word", text))
        return _by_row(compare(names.to_numpy(str), text), codes)

    def _compare_times(
        self,
        name: str,
        names: pd.Index,
        is_time: bool,
        compare: Callable[[Any, Any], Any],
        value: str,
    ) -> np.ndarray | None:
        """Compare each name as a time, or return None if they are not all times.

        A time that starts within the value's period equals it.
        """
        pairs = self._spans(names.tolist(), is_time, value)
        answers = [
            compare((days[:, 0] >= stop).astype(int) - (days[:, 0] < start), 0)
            for days, (start, stop) in pairs
        ]
        if any((each != answers[0]).any() for each in answers):
            raise DataError(
                f"In the filter on {name!r}, dates may have the day or the month first. "
                "Set --date-order dmy or mdy."
            )
        return answers[0] if answers else None

    def _spans(self, names: list[str], is_time: bool, value: str) -> list[tuple[Any, Any]]:
        """The days of the names and those of the value, once for each way to read them."""
        if is_time and self._per_year:
            own, wanted = (days_of_parts(x, self._per_year) for x in (names, [value]))
            # 2011Q2 says itself how long it is.
            is_spelled_out = np.isnat(wanted).any() or re.search("[a-vx-z]", value.lower())
            meant = spans([value], self._order) if is_spelled_out else [wanted]
            return [(own, each[0]) for each in meant]
        texts = pd.Index(names, dtype=str)
        are_digits = (
            texts.str.fullmatch(r"[-+\d.,]*\d").all()
            and not texts.str.contains(r"\d-|\..*\.").any()
        )
        if not names or (are_digits and not (is_time and texts.str.len().min() > 4)):
            return []
        if not spans(names[:1], self._order) or not (readings := spans(names, self._order)):
            return []
        together = spans([*names, value], self._order)
        return [(each[:-1], each[-1]) for each in together] or [
            (days, alone[0]) for days in readings for alone in spans([value], self._order)
        ]


def _by_row(met: np.ndarray, codes: np.ndarray) -> pd.Series:
    return pd.Series(np.append(met, False)[codes], dtype="boolean").mask(codes < 0)


def _numbers(table: pd.DataFrame) -> pd.Series:
    (column,) = values.numbers(table, table.columns).values()
    return pd.Series(pd.arrays.FloatingArray(column, np.isnan(column)))
