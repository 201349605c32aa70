"""Compute a few stored replications again, where no hash can tell whether the code is the same."""

import itertools
import re
import warnings
from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from functools import cache, partial

import numpy as np

from mcsim.engine.checks.rounding import RoundingProbe
from mcsim.engine.devices import devices_to_use
from mcsim.engine.dispatch.runner import Runner
from mcsim.engine.dispatch.signals import stop_requests
from mcsim.engine.identity.checksums import agree
from mcsim.engine.jobs import Job, PlannedFit
from mcsim.model import Status
from mcsim.model.blocks import Block, joined
from mcsim.model.layout import Layout
from mcsim.store.rows import RowStore
from mcsim.study.plan import Plan

_MOST_CHECKED = 6
_NOT_REPEATABLE = ("seconds", "warned")
# A search magnifies rounding to its stopping tolerance. That is allowed for as long as it would
# take 1e8 replications to show.
_SEARCH_TOLERANCE = 1e-6
_SHARE_OF_SPREAD = 1e-4
_ROUNDING = 1e-12
# Other versions round differently in every step, and the probe only in the sample.
_TIMES_THE_NOISE = 10
_LARGEST_SHARE_OF_SPREAD = 0.01
_STARVED = re.compile(r"MemoryError|Too many open files|The process died \(SIGKILL")


def spot_check(
    plan: Plan, rows: RowStore, keys: Sequence[str], most: int = _MOST_CHECKED
) -> dict[str, str]:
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
        spreads |= {key: replace(b, rows=spread_of(b.rows)[None]) for key, (_, b) in held.items()}
        for index in itertools.islice(chosen, most + len(held) - 1):
            having = {key: each for key, each in held.items() if index in each[0]}
            stored |= {(key, index): _at(b, at == index) for key, (at, b) in having.items()}
            jobs += plan.jobs(dict.fromkeys(having, range(index, index + 1)), RowStore())
    differing: dict[str, str] = {}
    if not jobs:
        return differing
    probe = RoundingProbe()
    job_of = {fit.series: job for job in jobs for fit in job.fits}
    with stop_requests() as check:
        for block in Runner(lambda: devices_to_use("cpu"), 1, check).run(jobs):
            fit = plan.fits[block.series]
            if fit.name in differing or not is_repeatable(block)[0]:
                continue
            three = joined([stored[block.series, block.first], block, spreads[block.series]])
            layout = three.layout or fit.traced.layout
            noise = partial(noise_of, probe, job_of[block.series], fit, block.first, layout)
            was, now, spread = three.rows
            if difference := first_difference(layout, was, now, spread, cache(noise)):
                remark = "".join(f" ({text})" for text in block.messages.values())
                differing[fit.name] = f"in replication {block.first}, {difference}{remark}"
            elif _has_other_sample(stored[block.series, block.first], block):
                differing[fit.name] = f"replication {block.first} has another sample"
    return differing


def noise_of(
    probe: RoundingProbe, job: Job, fit: PlannedFit, index: int, layout: Layout, method: str = ""
) -> np.ndarray:
    """How far rounding moves each entry of a replication's row, or of one method's."""
    try:
        with warnings.catch_warnings(action="ignore"):
            return probe.noise(job, fit, index, layout, method)
    except Exception:  # the user's code may raise on a nudged sample, and then excuses nothing
        return np.zeros(layout.width)


def _repeatable(rows: RowStore, key: str) -> tuple[np.ndarray, Block]:
    """A series' replications and their rows, without those that depend on the machine."""
    blocks = list(rows.blocks(key))
    indices, whole = np.concatenate([np.arange(b.first, b.stop) for b in blocks]), joined(blocks)
    kept = np.concatenate([is_repeatable(block) for block in blocks])
    for variable, _, columns in whole.layout.slices() if whole.layout else ():
        if variable in _NOT_REPEATABLE:
            whole.rows[:, columns] = np.nan
    return indices[kept], _at(whole, kept)


def _at(block: Block, chosen: np.ndarray) -> Block:
    checksums = None if block.checksums is None else block.checksums[chosen]
    return replace(block, rows=block.rows[chosen], checksums=checksums)


def _has_other_sample(stored: Block, again: Block) -> bool:
    if stored.checksums is None or again.checksums is None:
        return False
    was, now = stored.checksums[:, 0], again.checksums[:, 0]
    return bool(np.isfinite(was + now) & ~agree(was, now))


def is_repeatable(block: Block) -> np.ndarray:
    """False for a fit that ran out of time or memory."""
    starved = [index for index, text in block.messages.items() if _STARVED.search(text)]
    is_starved = np.isin(np.arange(block.first, block.stop), starved)
    return (block.rows[:, 0] != Status.TIMED_OUT) & ~is_starved


def _telling(indices: np.ndarray, rows: np.ndarray) -> Iterator[int]:
    """The first and the last, and those where a rare branch shows: a failure, and the extremes.

    All others follow, in a fixed order.
    """
    yield int(indices[0])
    yield from indices[rows[:, 0] != rows[0, 0]][:1].tolist()
    yield int(indices[-1])
    varying = (column for column in rows.T[1:] if len(set(column[np.isfinite(column)][:50])) > 1)
    for column in itertools.islice(varying, _MOST_CHECKED):
        yield from indices[[np.nanargmax(column), np.nanargmin(column)]].tolist()
    yield from indices[rows[:, 0] != Status.OK][:_MOST_CHECKED].tolist()
    yield from map(int, np.random.default_rng(0).permutation(indices))


def spread_of(rows: np.ndarray) -> np.ndarray:
    """The median deviation of each column."""
    with warnings.catch_warnings(action="ignore"):  # of columns that are all NaN
        first = rows[:1000]
        return np.nan_to_num(
            np.nanmedian(abs(first - np.nanmedian(first, axis=0)), axis=0), posinf=0
        )


def first_difference(
    layout: Layout,
    was: np.ndarray,
    now: np.ndarray,
    spread: np.ndarray,
    noise: Callable[[], np.ndarray],
) -> str | None:
    """The first entry that has moved further than rounding explains. `noise` is costly."""
    size = np.fmax(abs(was), spread)
    slack = np.nan_to_num(np.minimum(_SEARCH_TOLERANCE * size, _SHARE_OF_SPREAD * spread))
    moved = ~np.isclose(now, was, rtol=_ROUNDING, atol=slack, equal_nan=True)
    for variable, _, columns in layout.slices():
        if variable in _NOT_REPEATABLE:
            continue
        for at in columns.start + np.flatnonzero(moved[columns]):
            gap = abs(now[at] - was[at])
            if variable == "diagnostics":
                # A tiny diagnostic may be all rounding, unless the probe finds its digits steady.
                is_steady = 0 < noise()[at] < _SEARCH_TOLERANCE * abs(now[at])
                is_tiny = gap <= _ROUNDING and not is_steady
                is_rounding = is_tiny or gap <= _TIMES_THE_NOISE * noise()[at]
            else:
                # An estimate that jumps with the last digits must not excuse any change.
                is_small = gap <= max(_LARGEST_SHARE_OF_SPREAD * spread[at], _ROUNDING)
                is_rounding = is_small and gap <= _TIMES_THE_NOISE * noise()[at]
            if not is_rounding:
                return f"{variable} was {was[at]:.10g} and is now {now[at]:.10g}"
    return None
