"""Columns whose values are names: ids, markets, clusters, groups and categorical controls."""

import re
from decimal import Context, Decimal
from typing import NamedTuple

import numpy as np
import pandas as pd

from mcsim.model import DataError
from mcsim.panels.prepare import values

_BLANKS = "[\\s\u00a0\u2007\u202f]+"
_NUMBER = r"\+?(?:\d+\.?\d*(?:[eE][+-]?\d\d?)?|\d{1,3}(?:[, ']\d{3})+)"
_LIKE_A_NUMBER = "[-+\N{MINUS SIGN}]?[0-9., ']+([eE][-+]?[0-9]+)?|-?inf"
_MOST_DUMMIES = 500


class Categories(NamedTuple):
    """A code for each row, or -1 where it is missing; and the name of each code."""

    codes: np.ndarray
    names: pd.Index


def categories(column: pd.Series) -> Categories:
    """Number the distinct values. NA is missing among numbers, but may be a name among names."""
    if values.is_numeric(column):
        return Categories(*pd.factorize(column))
    codes, names = pd.factorize(column.astype("string").str.strip())
    text = values.as_text(names.to_series())
    if not text.dropna().str.fullmatch(_NUMBER).all():
        text = names.to_series().mask(names.isin(["", "."]))
    # Names that look the same are the same, however their accents and spaces are encoded.
    text = text.str.normalize("NFC").str.replace(_BLANKS, " ", regex=True)
    return _merged(codes, text.str.replace(r"^(-?\d+)[.,]00?$", r"\1", regex=True))


def _merged(codes: np.ndarray, names: pd.Series) -> Categories:
    merged, distinct = pd.factorize(names)
    return Categories(np.append(merged, -1)[codes], distinct)


def as_numbers(found: Categories) -> Categories:
    """Merge the categories that are one number, such as 7, 007 and 7e0."""

    def plain(text: str) -> str:
        number = Decimal(re.sub("[, ']", "", text))
        return f"{number.normalize(Context(prec=len(text))):f}"

    if values.is_numeric(found.names):
        return found
    names = found.names.to_series()
    unusual = names.str.fullmatch(_NUMBER) & ~names.str.fullmatch(r"[1-9]\d*")
    names[unusual] = names[unusual].map(plain)
    return _merged(found.codes, names)


def firms(
    column: pd.Series, found: Categories, time: np.ndarray, read_as: str | None
) -> tuple[np.ndarray, list[str]]:
    """Each row's firm, and notes. Ids that are one number are two firms if they share a time."""
    merged = as_numbers(found)
    if read_as == "text" or len(merged.names) == len(found.names):
        return found.codes, [] if read_as == "text" else kept_apart(str(column.name), found)
    if read_as == "numbers":
        return merged.codes, []
    rows = pd.DataFrame({"own": found.codes, "merged": merged.codes, "time": time})
    spelled_twice = (rows.groupby("merged")["own"].transform("nunique") > 1).to_numpy()
    first = spelled_twice & (merged.codes == merged.codes[spelled_twice][0])
    example = " and ".join(map(repr, found.names[np.unique(found.codes[first])[:2]]))
    if rows.dropna().drop_duplicates().duplicated(["merged", "time"]).any():
        return found.codes, [f"Values of {column.name} such as {example} are different firms."]
    is_padded = np.append(found.names.str.match(r"0\d"), False)[found.codes] & spelled_twice
    if is_padded.any():
        alike = merged.codes == merged.codes[is_padded][0]
        raise DataError(
            f"Some values of {column.name} differ only in leading zeros, and may be one firm or "
            f"two, as in {values.rows_at_fault(column, alike & ~rows.duplicated('own'))}. "
            "Set --ids numbers to join them, or --ids text to keep them apart."
        )
    return merged.codes, [f"Values of {column.name} such as {example} are taken as one firm."]


def labelled(frame: pd.DataFrame, name: str) -> Categories:
    """A column's categories in their natural order, named by their labels or else as text."""
    column, labels = frame[name], frame.attrs.get("labels", {}).get(name, {})
    found = categories(column)
    numbers = pd.to_numeric(found.names.to_series(), errors="coerce")
    keys = numbers if numbers.notna().all() else found.names.astype(str)
    order = np.argsort(np.asarray(keys), kind="stable")
    if isinstance(column.dtype, pd.CategoricalDtype):
        order = np.argsort(
            column.cat.codes.groupby(found.codes).first().drop(-1, errors="ignore").to_numpy()
        )
    plain = [f"{x:.15g}" if isinstance(x, float) else str(x) for x in found.names[order]]
    names = [labels.get(x, text) for x, text in zip(found.names[order], plain, strict=True)]
    names = [
        f"{x} ({text})" if labels and names.count(x) > 1 else x
        for x, text in zip(names, plain, strict=True)
    ]
    return Categories(np.append(np.argsort(order), -1)[found.codes], pd.Index(names))


def lookalikes(found: Categories) -> str:
    """Quote two names that are one number, as 10.1 and 10.10, or differ only in case, if any."""
    if values.is_numeric(found.names):
        return ""
    numbered = as_numbers(Categories(np.arange(len(found.names)), found.names))
    keys = pd.Series(numbered.names.str.casefold()[numbered.codes])
    if not (repeated := keys[keys.duplicated()]).size:
        return ""
    return " and ".join(map(repr, found.names[(keys == repeated.iloc[0]).to_numpy()][:2]))


def kept_apart(name: str, found: Categories) -> list[str]:
    """A warning, since 011 and 11 may be two industries, or one that is written in two ways."""
    alike = lookalikes(found)
    return [f"Values of {name} such as {alike} are kept apart."] if alike else []


def is_categorical(frame: pd.DataFrame, name: str) -> bool:
    """Whether a control holds words, or labelled codes for which one slope would not do."""
    column = frame[name]
    if values.is_numeric(column):
        codes, labels = column.dropna().unique(), frame.attrs.get("labels", {}).get(name, {})
        return len(codes) > 2 and 2 * sum(code in labels for code in codes) > len(codes)
    text = values.as_text(column).dropna()
    # Numbers with a few slips must be refused, not turned into a dummy for each value.
    words = not text.empty and text.str.fullmatch(_LIKE_A_NUMBER).mean() < 0.5
    return words or (isinstance(column.dtype, pd.CategoricalDtype) and text.nunique() > 2)


def dummies(name: str, found: Categories, kept: np.ndarray) -> tuple[dict[str, np.ndarray], str]:
    """A dummy for each category of the kept rows but the first, and a note that names the base."""
    base, *others = np.unique(found.codes[kept])
    if len(others) > _MOST_DUMMIES:
        raise DataError(
            f"The control {name!r} has {len(others) + 1:,} categories, and the limit is "
            f"{_MOST_DUMMIES}. Merge some; for a dummy for each firm, use fixed_effects."
        )
    note = f"{name} is categorical, with {found.names[base]!r} as the base."
    if not others:
        note = f"{name} has one category in these rows, so it has no effect."
    return {f"{name}={found.names[code]}": found.codes == code for code in others}, note
