"""Values such as -999 that stand for a missing one: the declared and the likely ones."""

import contextlib
import itertools
import re
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from mcsim.model import DataError, SettingError
from mcsim.panels.prepare import values
from mcsim.panels.read.delimited import tidy_name

_NONE = "none"
_CODE = re.compile(r"-[1-9]|-9\.9+|-?(9+[6-9]|8{2,}|7{2,}|6{2,})(\.9+)?")
_FAR = 3  # standard deviations beyond all other values
_MOST_CODES = 4  # at each end of a column
_FEWEST_IN_A_PILE = 3
_PILE = 3  # times as frequent as any other value


@dataclass(frozen=True)
class Codes:
    """The argument `missing`: the codes by column, and under None those of all columns."""

    by_column: Mapping[str | None, tuple[str, ...]] = field(default_factory=dict)

    @classmethod
    def of(cls, given: Any) -> "Codes":
        """From a value, a list, or a mapping from columns to either. Text may be `column=value`."""
        if isinstance(given, Mapping):
            given = [f"{name}={code}" for name, codes in given.items() for code in _listed(codes)]
        by_column: dict[str | None, tuple[str, ...]] = {}
        for item in () if given is None else _listed(given):
            if isinstance(item, bool) or not isinstance(item, str | int | float | np.number):
                raise SettingError(f"missing takes values such as -999, not {item!r}.")
            name, _, code = str(item).rpartition("=")
            column = _key(name) or None
            by_column[column] = (*by_column.get(column, ()), code.strip())
        return cls(by_column)

    @property
    def columns(self) -> list[str]:
        """The columns that have codes of their own."""
        return [name for name in self.by_column if name is not None]

    def are_ruled_out(self, name: str) -> bool:
        """Whether the user has said that a column has no codes, or no others."""
        return _NONE in map(str.casefold, self._of(name, shared=True))

    def applied(self, frame: pd.DataFrame, measured: Iterable[str]) -> pd.DataFrame:
        """The frame with blanks for the codes. Shared ones apply only to the `measured` columns."""
        if not self.by_column:
            return frame
        result, keys = frame.copy(deep=False), set(map(_key, measured))
        for position, name in enumerate(frame.columns):
            given = self._of(name, shared=_key(name) in keys)
            if codes := [code for code in given if code.casefold() != _NONE]:
                column = frame.iloc[:, [position]]
                result.isetitem(position, column[name].mask(_is_among(column, codes)).array)
        return result

    def _of(self, name: str, shared: bool) -> tuple[str, ...]:
        """A column's own codes and the shared ones, unless its own say that it has none."""
        own = self.by_column.get(_key(name), ())
        if not shared or _NONE in map(str.casefold, own):
            return own
        return (*own, *self.by_column.get(None, ()))


def _key(name: object) -> str:
    return tidy_name(name).casefold()


def _listed(given: Any) -> list[Any]:
    return list(given) if isinstance(given, list | tuple | set | np.ndarray) else [given]


def _is_among(table: pd.DataFrame, codes: list[str]) -> np.ndarray:
    """The rows of a one-column table that hold a code, as text or as a number in any spelling."""
    found = table.iloc[:, 0].astype("string").str.strip().isin(codes).to_numpy()
    numbers = pd.to_numeric(pd.Series(codes).str.replace(",", "."), errors="coerce").dropna()
    with contextlib.suppress(DataError):  # it holds words
        (column,) = values.numbers(table.mask(found[:, None]), table.columns).values()
        # A file may have stored the code with single precision.
        return found | np.isin(column, [*numbers, *numbers.astype(np.float32)])
    return found


def refuse_likely_code(column: pd.Series, numbers: np.ndarray, may_be_zero: bool) -> None:
    """Raise if some of the lowest or highest numbers are written like codes and stand apart.

    Args:
        numbers: The column's values, with NaN in the rows that are not used.
        may_be_zero: Whether a zero far from all else is usual, as in a control.
    """
    known = numbers[np.isfinite(numbers)]
    distinct = np.unique(known)
    suspects: list[float] = []
    for end in (distinct[:_MOST_CODES], distinct[::-1][:_MOST_CODES]):
        suspects += itertools.takewhile(lambda x: _CODE.fullmatch(_written(x)) or x == 0, end)
    suspects = [value for value in suspects if value != 0 or not may_be_zero]
    others = known[~np.isin(known, suspects)]  # one code must not hide another
    if len(np.unique(others[:1000])) <= 1:  # nothing stands apart from values without a spread
        return
    for value in suspects:
        is_repeated = (known == value).sum() >= _FEWEST_IN_A_PILE
        is_apart = np.abs(others - value).min() > _FAR * others.std()
        is_outlier = is_apart and len(others) > len(known) / 2 and (value != 0 or is_repeated)
        if is_outlier or (abs(value) >= 999 and is_repeated):
            name, code = column.name, _written(value)
            raise DataError(
                f"{name} is {code} in {values.rows_at_fault(column, numbers == value)}, which "
                f"looks like a code for a missing value. If it is one, set --missing {code}, or "
                f"--missing {name}={code} for this column alone. If not, set --missing {name}=none."
            )


def _written(value: float) -> str:
    """The number as it was typed, also if a file has stored it with single precision."""
    is_single = abs(value) < 1e7 and np.float32(value).item() == value
    return f"{value:.7g}" if is_single else f"{value:.12g}"


def refuse_pile_of_zeros(column: pd.Series, numbers: np.ndarray, are_levels: bool) -> None:
    """Raise if log investment is 0 so often that this may stand for no investment."""
    counts, code = pd.Series(numbers[np.isfinite(numbers)]).value_counts(), int(are_levels)
    others = counts.drop([0.0, code], errors="ignore")
    if counts.get(code, 0) >= max(_FEWEST_IN_A_PILE, _PILE * others.to_numpy().max(initial=0)):
        name = column.name
        raise DataError(
            f"The log of investment, {name}, is exactly 0 in "
            f"{values.rows_at_fault(column, numbers == code)}. If that stands for no investment, "
            f"set --zero-investment {code}. If it stands for a missing value, set --missing "
            f"{name}={code}, and if investment was 1 there, --missing {name}=none."
        )
