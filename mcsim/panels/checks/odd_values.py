"""Columns that are probably in levels where logs are needed, or the reverse."""

from collections.abc import Iterator, Mapping, Sequence

import numpy as np

from mcsim.model import DataError

IMPLAUSIBLE_LOG = 60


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
        if not len(column):
            continue
        if name == share and not are_levels and column.min() > 0:
            raise DataError(
                f"{name} is above 0 in every row, so it is not the log of a share of revenue. "
                "Take its log, or use --log if all columns are levels."
            )
        if name in logs and are_levels and (whole < 0).mean() > 0.05:
            yield f"{name} is often negative. If it is a log already, leave out --log."
        elif name in logs and not are_levels:
            counts = len(np.unique(column[:1000])) > 12 and (column % 1 == 0).all()
            if counts or np.abs(column).max() > IMPLAUSIBLE_LOG:
                yield (
                    f"{name} looks like a level, not a log: it reaches {max(column, key=abs):.6g}. "
                    "Take its log, or use --log if all are levels."
                )
