"""Refuse draws that repeat one another, as two runs with one seed do when they are joined.

They would shrink every Monte Carlo error and add no information. The labels cannot tell, since
runs with different seeds have the same ones, so the values do.
"""

import numpy as np
import xarray as xr

from mcsim.model import DataError

_TELLING = ("estimate", "lower", "p_value", "diagnostics")
_FEWEST_LABELS = 5
_LOG_ODDS_OF_CHANCE = 25.0


def refuse_repeats(draws: xr.Dataset) -> None:
    """Raise if some replications are in the draws twice."""
    labels = draws["replication"].values
    share_labels = len(np.unique(labels)) < len(labels)
    for name in _TELLING:
        if name not in draws or "replication" not in draws[name].dims:
            continue
        values = draws[name].transpose(..., "replication").values[None]
        totals = np.sum(values, axis=tuple(range(values.ndim - 1)), where=np.isfinite(values))
        repeats = _has_repeated_stretch(totals)
        if share_labels:  # runs were joined, and perhaps only some of their cells are alike
            each = values.reshape(-1, len(labels))
            repeats = (
                repeats or _follow_labels(totals, labels) or any(map(_has_repeated_stretch, each))
            )
        if repeats:
            raise DataError(
                "Some replications are in these draws twice, so their Monte Carlo errors would be "
                "too small. Runs with the same seed have the same draws: join runs with different "
                "seeds, or extend one run with more replications."
            )


def _follow_labels(values: np.ndarray, labels: np.ndarray) -> bool:
    """Whether values are equal exactly where their labels are."""
    pairs = set(zip(values.tolist(), labels.tolist(), strict=True))
    return len(pairs) == len(np.unique(values)) == len(np.unique(labels)) >= _FEWEST_LABELS


def _has_repeated_stretch(values: np.ndarray) -> bool:
    """Whether consecutive values come again, too many for chance even if they are discrete."""
    values = values[np.isfinite(values)]
    size = len(values)
    _, codes, counts = np.unique(values, return_inverse=True, return_counts=True)
    # Minus the log of a stretch's probability. Only changes count, since draws may be sorted.
    changes = np.diff(codes, prepend=-1) != 0
    surprise = np.concatenate([[0], np.cumsum(-np.log(counts[codes] / size) * changes)])
    enough, width = 2 * np.log(size + 1) + _LOG_ODDS_OF_CHANCE, 1
    while surprise[-1] > enough and (comes_again := counts[codes] > 1).any():
        if ((surprise[width:] - surprise[:-width])[comes_again] > enough).any():
            return True
        # The code of each stretch of twice the width, from those of its halves.
        halves = codes[:-width] * size + codes[width:]
        _, codes, counts = np.unique(halves, return_inverse=True, return_counts=True)
        width *= 2
    return False
