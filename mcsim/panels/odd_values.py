"""Numbers that are probably not what their role says."""

import re
from collections.abc import Iterator, Mapping, Sequence

import numpy as np

_CODE = re.compile(r"-[19]|-?(9{2,}[78]?|8{2,}|7{2,}|6{2,})(\.9+)?")
_IMPLAUSIBLE_LOG = 60
_FAR = 3  # standard deviations beyond all other values


def odd_values(
    columns: Mapping[str, np.ndarray],
    kept: np.ndarray,
    logs: Sequence[str],
    are_levels: bool,
    share: str | None,
) -> Iterator[str]:
    """Warnings that name the column. `logs` are those that have or get logs."""
    for name, whole in columns.items():
        column = whole[kept & np.isfinite(whole)]
        while (code := _code_for_missing(column)) is not None:
            yield (
                f"{name} is {code:.12g} in {(column == code).sum():,} rows, which looks like a "
                "code for a missing value. If it is one, leave those cells empty or use --where."
            )
            column = column[column != code]
        if not len(column):
            continue
        if name == share and not are_levels and column.min() > 0:
            yield f"{name} is above 0 in every row, so it is not the log of a share of revenue."
        elif name in logs and are_levels and (whole < 0).mean() > 0.05:
            yield f"{name} is often negative. If it is a log already, leave out --log."
        elif name in logs and not are_levels:
            counts = len(np.unique(column[:1000])) > 12 and (column % 1 == 0).all()
            if counts or np.abs(column).max() > _IMPLAUSIBLE_LOG:
                yield (
                    f"{name} looks like a level, not a log: it goes up to {column.max():.6g}. "
                    "Take its log, or use --log if all are levels."
                )


def _code_for_missing(column: np.ndarray) -> float | None:
    """The lowest or highest value, if it is written like a code and stands apart."""
    for value in (column.min(), column.max()) if len(column) else ():
        others = column[column != value]
        if (
            not (_CODE.fullmatch(f"{value:.12g}") or value == 0)
            or len(np.unique(others[:1000])) < 2
        ):
            continue
        apart = np.abs(others - value).min() > _FAR * others.std()
        repeated = len(column) - len(others) > 2
        if (apart and (value != 0 or repeated) and len(others) > len(column) / 2) or (
            abs(value) >= 999 and repeated
        ):
            return float(value)
    return None
