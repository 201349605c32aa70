"""Compute a few stored replications again, where no hash can tell whether the code is the same."""

import itertools
import warnings
from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np

from mcsim.engine.devices import devices_to_use
from mcsim.engine.runner import Runner
from mcsim.engine.signals import stop_requests
from mcsim.model import Status
from mcsim.model.blocks import Block, joined
from mcsim.model.layout import Layout
from mcsim.store.rows import Rows
from mcsim.study.plan import Plan

_MOST_CHECKED = 6
_NOT_REPEATABLE = ("seconds", "warned")
# A search magnifies rounding to its stopping tolerance. That is allowed for as long as it would
# take 1e8 replications to show.
_SEARCH_TOLERANCE = 1e-6
_SHARE_OF_SPREAD = 1e-4
_ROUNDING = 1e-12


def spot_check(plan: Plan, rows: Rows, keys: Sequence[str]) -> dict[str, str]:
    """For each estimator whose stored rows do not come out again, the first difference."""
    jobs = []
    stored: dict[tuple[str, int], Block] = {}
    spreads: dict[str, Block] = {}
    by_samples = defaultdict(list)
    for key in filter(rows.has, keys):
        by_samples[plan.manifest.series[key].samples].append(key)
    for group in by_samples.values():
        held = {key: _repeatable(rows, key) for key in group}
        held = {key: each for key, each in held.items() if len(each[0])}
        turns = itertools.zip_longest(*(_telling(at, block.rows) for at, block in held.values()))
        chosen = dict.fromkeys(index for turn in turns for index in turn if index is not None)
        spreads |= {key: replace(b, rows=_spread(b.rows)[None]) for key, (_, b) in held.items()}
        for index in itertools.islice(chosen, _MOST_CHECKED + len(held) - 1):
            having = {key: each for key, each in held.items() if index in each[0]}
            stored |= {
                (key, index): replace(b, rows=b.rows[at == index])
                for key, (at, b) in having.items()
            }
            jobs += plan.jobs(dict.fromkeys(having, range(index, index + 1)), Rows())
    differing: dict[str, str] = {}
    if not jobs:
        return differing
    with stop_requests() as check:
        for block in Runner(devices_to_use(plan.options.device)[:1], 1, check).run(jobs):
            fit = plan.fits[block.series]
            three = joined([stored[block.series, block.first], block, spreads[block.series]])
            if difference := _difference(three.layout or fit.traced.layout, *three.rows):
                remark = "".join(f" ({text})" for text in block.messages.values())
                differing.setdefault(
                    fit.name, f"in replication {block.first}, {difference}{remark}"
                )
    return differing


def _repeatable(rows: Rows, key: str) -> tuple[np.ndarray, Block]:
    """A series' replications and their rows, without those that depend on the machine's speed."""
    blocks = list(rows.blocks(key))
    indices, whole = np.concatenate([np.arange(b.first, b.stop) for b in blocks]), joined(blocks)
    kept = whole.rows[:, 0] != Status.TIMED_OUT
    for variable, _, columns in whole.layout.slices() if whole.layout else ():
        if variable in _NOT_REPEATABLE:
            whole.rows[:, columns] = np.nan
    return indices[kept], replace(whole, rows=whole.rows[kept])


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
    if now[0] == Status.TIMED_OUT:
        return None
    for variable, _, columns in layout.slices():
        if variable in _NOT_REPEATABLE:
            continue
        old, new = was[columns], now[columns]
        size = np.fmax(abs(old), spread[columns])
        slack = np.minimum(_SEARCH_TOLERANCE * size, _SHARE_OF_SPREAD * spread[columns])
        # A diagnostic may be all rounding, as a criterion is at its root.
        slack += _ROUNDING * (variable == "diagnostics")
        close = np.isclose(new, old, rtol=_ROUNDING, atol=np.nan_to_num(slack), equal_nan=True)
        for at in np.flatnonzero(~close):
            return f"{variable} was {old[at]:.10g} and is now {new[at]:.10g}"
    return None
