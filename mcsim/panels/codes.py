"""Values such as -999 that stand for a missing one: the declared and the likely ones."""

import contextlib
import re
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from mcsim.model import DataError, SettingError
from mcsim.panels import values
from mcsim.panels.delimited import tidy_name

_NONE = "none"
_CODE = re.compile(r"-[19]|-9\.9+|-?(9{2,}[78]?|8{2,}|7{2,}|6{2,})(\.9+)?")
_FAR = 3  # standard deviations beyond all other values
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
        """Those that have codes of their own."""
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
        """A column's own codes replace the shared ones."""
        return self.by_column.get(_key(name), self.by_column.get(None, ()) if shared else ())


def _key(name: object) -> str:
    return tidy_name(name).casefold()


def _listed(given: Any) -> list[Any]:
    return list(given) if isinstance(given, list | tuple | set | np.ndarray) else [given]


def _is_among(table: pd.DataFrame, codes: list[str]) -> np.ndarray:
    """For a table of one column. A code matches as text, or as a number however it is written."""
    found = table.iloc[:, 0].astype("string").str.strip().isin(codes).to_numpy()
    numbers = pd.to_numeric(pd.Series(codes).str.replace(",", "."), errors="coerce").dropna()
    with contextlib.suppress(DataError):  # it holds words
        (column,) = values.numbers(table.mask(found[:, None]), table.columns).values()
        # A file may have stored the code with single precision.
        return found | np.isin(column, [*numbers, *numbers.astype(np.float32)])
    return found


def refuse_likely_code(column: pd.Series, numbers: np.ndarray, may_be_zero: bool) -> None:
    """Raise if the lowest or highest number is written like a code and stands apart.

    Args:
        numbers: The column's, with NaN in the rows that are not used.
        may_be_zero: Whether a zero far from all else is usual, as in a control.
    """
    known = numbers[np.isfinite(numbers)]
    for value in (known.min(), known.max()) if len(known) else ():
        others = known[known != value]
        is_written_so = _CODE.fullmatch(f"{value:.12g}") or (value == 0 and not may_be_zero)
        if not is_written_so or len(np.unique(others[:1000])) < 2:
            continue
        is_repeated = len(known) - len(others) >= _FEWEST_IN_A_PILE
        is_apart = np.abs(others - value).min() > _FAR * others.std()
        is_outlier = is_apart and len(others) > len(known) / 2 and (value != 0 or is_repeated)
        if is_outlier or (abs(value) >= 999 and is_repeated):
            name, code = column.name, f"{value:.12g}"
            raise DataError(
                f"{name} is {code} in {values.rows_at_fault(column, numbers == value)}, which "
                f"looks like a code for a missing value. If it is one, set --missing {code}, or "
                f"--missing {name}={code} for this column alone. If not, set --missing {name}=none."
            )


def refuse_pile_of_zeros(column: pd.Series, logs: np.ndarray) -> None:
    """Raise if log investment is 0 so often that this may stand for no investment."""
    counts = pd.Series(logs[np.isfinite(logs)]).value_counts()
    zeros, others = counts.get(0.0, 0), counts.drop(0.0, errors="ignore")
    if zeros >= max(_FEWEST_IN_A_PILE, _PILE * others.to_numpy().max(initial=0)):
        name = column.name
        raise DataError(
            f"The log {name} is exactly 0 in {values.rows_at_fault(column, logs == 0)}. If that "
            f"stands for no investment, set --zero-investment 0. If it stands for a missing value, "
            f"set --missing {name}=0, and if investment was 1 there, --missing {name}=none."
        )
