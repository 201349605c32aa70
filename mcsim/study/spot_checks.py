"""Compute a few stored replications again, where no hash can tell whether the code is the same."""

import itertools
import warnings
from collections import defaultdict
from collections.abc import Iterator, Sequence

import numpy as np

from mcsim.engine.devices import devices_to_use
from mcsim.engine.runner import Runner
from mcsim.model.layout import Layout
from mcsim.store.rows import Rows
from mcsim.study.plan import Plan
from mcsim.study.signals import stop_requests

_MOST_CHECKED = 6
# A search magnifies rounding to its stopping tolerance. That is allowed for as long as it would
# take 1e8 replications to show.
_SEARCH_TOLERANCE = 1e-6
_SHARE_OF_SPREAD = 1e-4
_ROUNDING = 1e-12


def spot_check(plan: Plan, rows: Rows, keys: Sequence[str]) -> dict[str, str]:
    """For each estimator whose stored rows do not come out again, the first difference."""
    jobs = []
    stored: dict[tuple[str, int], np.ndarray] = {}
    spreads: dict[str, np.ndarray] = {}
    by_samples = defaultdict(list)
    for key in keys:
        by_samples[plan.manifest.series[key].samples].append(key)
    for group in by_samples.values():
        held = {key: rows.stacked(key) for key in group if rows.has(key)}
        turns = itertools.zip_longest(*(_telling(*each) for each in held.values()))
        chosen = dict.fromkeys(index for turn in turns for index in turn if index is not None)
        spreads |= {key: _spread(values) for key, (_, values) in held.items()}
        for index in itertools.islice(chosen, _MOST_CHECKED + len(held) - 1):
            having = [key for key, (indices, _) in held.items() if index in indices]
            stored |= {(key, index): held[key][1][held[key][0] == index][0] for key in having}
            jobs += plan.jobs(dict.fromkeys(having, range(index, index + 1)), Rows())
    differing: dict[str, str] = {}
    with stop_requests() as check:
        for block in Runner(devices_to_use(plan.options.device)[:1], 1, check).run(jobs):
            fit, was = plan.fits[block.series], stored[block.series, block.first]
            layout = fit.traced.layout
            if difference := _difference(layout, was, block.rows[0], spreads[block.series]):
                differing.setdefault(fit.name, f"in replication {block.first}, {difference}")
    return differing


def _telling(indices: np.ndarray, rows: np.ndarray) -> Iterator[int]:
    """The first and the last, and those where a rare branch shows: a failure, and the extremes."""
    yield int(indices[0])
    yield from indices[rows[:, 0] != rows[0, 0]][:1].tolist()
    yield int(indices[-1])
    varying = (column for column in rows.T[1:] if len(set(column[np.isfinite(column)][:50])) > 1)
    for column in itertools.islice(varying, _MOST_CHECKED):
        yield from indices[[np.nanargmax(column), np.nanargmin(column)]].tolist()


def _spread(rows: np.ndarray) -> np.ndarray:
    with warnings.catch_warnings(action="ignore"):  # of columns that are all NaN
        first = rows[:1000]
        return np.nan_to_num(
            np.nanmedian(abs(first - np.nanmedian(first, axis=0)), axis=0), posinf=0
        )


def _difference(layout: Layout, was: np.ndarray, now: np.ndarray, spread: np.ndarray) -> str | None:
    for variable, _, columns in layout.slices():
        old, new = was[columns], now[columns]
        size = np.fmax(abs(old), spread[columns])
        slack = np.minimum(_SEARCH_TOLERANCE * size, _SHARE_OF_SPREAD * spread[columns])
        # A diagnostic may be all rounding, as a criterion is at its root.
        slack += _ROUNDING * (variable == "diagnostics")
        close = np.isclose(new, old, rtol=_ROUNDING, atol=slack, equal_nan=True)
        for at in np.flatnonzero(~close):
            return f"{variable} was {old[at]:.10g} and is now {new[at]:.10g}"
    return None
