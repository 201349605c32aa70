"""Turn a frame's columns into numbers, or say which rows prevent it."""

import re
from collections.abc import Iterable

import numpy as np
import pandas as pd

from mcsim.model import DataError

LINE, ROW = "line", "row"

# Stata's missing values are ".", and ".a" to ".z".
_MISSING = [
    *("", ".", "..", "...", "-", "--", "\N{EN DASH}", "\N{EM DASH}", "?"),
    *("na", "n/a", "n.a.", "n.a", "<na>", "nan", "null", "\\n", "none", "missing"),
    *("#n/a", "#num!", "#div/0!", "#value!", "#null!"),
    *(f".{chr(code)}" for code in range(97, 123)),
]
_SPACES = "[ \u00a0\u202f']"
_MOST_SHOWN = 3


def rows_at_fault(column: pd.Series, faulty: Iterable[bool]) -> str:
    """Name the first faulty rows and their values, for a message."""
    found = column[np.asarray(faulty)]
    word = LINE if column.index.name == LINE else ROW
    shown = ", ".join(
        f"{word} {label} ({str(value)[:40]!r})" for label, value in found.head(_MOST_SHOWN).items()
    )
    return shown + (f" and {len(found) - _MOST_SHOWN:,} more" if len(found) > _MOST_SHOWN else "")


def as_text(column: pd.Series) -> pd.Series:
    """Stripped text, with NA for what stands for a missing value."""
    text = column.astype("string").str.strip()
    return text.mask(text.str.lower().isin(_MISSING))


def is_numeric(column: pd.Series) -> bool:
    """Whether the column holds numbers already."""
    return pd.api.types.is_numeric_dtype(column) or pd.api.types.is_bool_dtype(column)


def _pattern(decimal: str) -> str:
    """A number with this decimal mark, and maybe the other mark or a space between thousands."""
    mark, other = re.escape(decimal), re.escape("," if decimal == "." else ".")
    whole = rf"(?:\d+|[1-9]\d{{0,2}}(?:{other}\d{{3}})+|[1-9]\d{{0,2}}(?:{_SPACES}\d{{3}})+)"
    return rf"[+-]?(?:(?:{whole}(?:{mark}\d*)?|{mark}\d+)(?:[eE][+-]?\d+)?|[iI]nf(?:inity)?)"


def numbers(frame: pd.DataFrame, names: Iterable[str]) -> dict[str, np.ndarray]:
    """The columns as floats, with NaN for missing values. They must share one decimal mark."""
    parsed: dict[str, np.ndarray] = {}
    texts: dict[str, pd.Series] = {}
    for name in names:
        column = frame[name]
        if is_numeric(column):
            parsed[name] = column.to_numpy(float, na_value=np.nan)
            continue
        # A workbook mixes numbers with text in one column, and only the text has a decimal mark.
        parsed[name] = np.full(len(column), np.nan)
        if column.dtype == object:
            typed = np.array([isinstance(value, int | float) for value in column], bool)
            parsed[name][typed] = column[typed].to_numpy(float)
        texts[name] = (
            as_text(column).mask(~np.isnan(parsed[name])).str.replace("\N{MINUS SIGN}", "-")
        )
    decimal = frame.attrs.get("decimal") or _decimal_mark(texts, frame.attrs.get("delimiter"))
    for name, text in texts.items():
        if (faulty := ~text.str.fullmatch(_pattern(decimal)).fillna(True).astype(bool)).any():
            raise DataError(
                f"The column {name!r} must hold numbers, with {decimal!r} as the decimal mark, but "
                f"has text in {rows_at_fault(frame[name], faulty)}. Correct it, or leave it empty "
                "if it is missing."
            )
        plain = text.str.replace(
            f"{_SPACES}|{re.escape(',' if decimal == '.' else '.')}", "", regex=True
        )
        present = text.notna().to_numpy()
        parsed[name][present] = plain[present].str.replace(",", ".").to_numpy(object).astype(float)
    return parsed


def with_numbers(frame: pd.DataFrame) -> pd.DataFrame:
    """A table with numbers in every column that holds only numbers."""
    result = frame.copy()
    for name in (name for name in frame if not is_numeric(frame[name])):
        try:
            result[name] = numbers(frame, [name])[name]
        except DataError:
            text = as_text(frame[name])
            if text.dropna().str.fullmatch(r"[-+]?[\d.,]+").mean() > 0.5:
                raise  # a formula would take it for a category
            result[name] = text.astype(object).where(text.notna(), None)
    return result.reset_index(drop=True)


def _decimal_mark(texts: dict[str, pd.Series], delimiter: str | None) -> str:
    """The mark under which more values are numbers. Values like 1,234 alone leave it open."""
    only = dict.fromkeys(".,", 0)
    in_doubt = None
    for name, text in texts.items():
        marked = text[text.str.contains("[.,]").fillna(False).astype(bool)]
        point, comma = (marked.str.fullmatch(_pattern(mark)).astype(bool) for mark in ".,")
        only["."] += int((point & ~comma).sum())
        only[","] += int((comma & ~point).sum())
        # 1.234 is a fraction, unless semicolons or whole numbers in the hundreds suggest otherwise.
        grouped = delimiter == ";" or bool(text.str.fullmatch(r"[1-9]\d\d").any())
        doubtful = point & comma & (marked.str.contains(",").astype(bool) | grouped)
        if in_doubt is None and doubtful.any():
            in_doubt = f"The column {name!r} has {rows_at_fault(marked, doubtful)}"
    if in_doubt and not any(only.values()):
        raise DataError(
            f"{in_doubt}, where the mark may be a decimal one or separate thousands. "
            "Say which is the decimal mark, with --decimal . or --decimal ,"
        )
    return "," if only[","] > only["."] else "."
