"""Check that a dataset is a cube of draws, and that no replication is in it twice."""

import numpy as np
import pandas as pd
import xarray as xr

from mcsim.model import DataError
from mcsim.model.layout import MEASURES, is_reserved

_TELLING = ("estimate", "lower", "p_value", "test_statistic", "diagnostics")
_FEWEST_LABELS = 5
_LOG_ODDS_OF_CHANCE = 25.0


def check_draws(draws: xr.Dataset) -> None:
    """Refuse what is not a cube of draws."""
    if not isinstance(draws, xr.Dataset):
        raise DataError(f"The draws must be an xarray Dataset, not a {type(draws).__name__}.")
    for name in ("estimate", "truth"):
        if name not in draws:
            raise DataError(f"The draws have no variable {name!r}; they have {list(draws)}.")
    if not draws["estimate"].sizes.get("replication"):
        raise DataError("`estimate` needs a dimension named 'replication' that is not empty.")
    if "status" in draws and (
        draws["status"].dtype.kind not in "iuf" or "replication" not in draws["status"].dims
    ):
        raise DataError("`status` must hold a number for each replication, with 0 for success.")
    for name in map(str, draws["estimate"].coords.keys() | draws["estimate"].sizes.keys()):
        if is_reserved(name) and name.removesuffix("_mcse") in MEASURES:
            raise DataError(f"The dimension {name!r} has the name of a measure. Rename it.")
    _refuse_repeats(draws)


def _refuse_repeats(draws: xr.Dataset) -> None:
    """Refuse draws that repeat one another, as two runs with one seed do when they are joined.

    They would shrink every Monte Carlo error and add no information. The labels cannot show it,
    since runs with different seeds have the same labels, so this looks at the values.
    """
    labels = draws["replication"].values
    share_labels = pd.Index(labels).has_duplicates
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
