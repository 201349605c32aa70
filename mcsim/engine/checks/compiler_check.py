"""Check a compiled program against the interpreter, before any of its rows are kept.

The two share only the user's trace, so this tests our simplifying and lowering rules, the disk
cache, XLA and the device. A gap is excused if random noise in the last digits of every operation
moves that output as far. A search can also turn on one digit in a rare sample, so a gap that noise
does not explain must show in several replications.
"""

import weakref
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from mcsim._memory import shortage
from mcsim.engine import back_ends
from mcsim.engine.compiled import disk_cache
from mcsim.engine.interpreted.interpreted_work import ARRAYS_ALIVE, batch_for
from mcsim.engine.interpreted.translation import NotInterpretable
from mcsim.engine.jobs import Job
from mcsim.engine.sources import warn
from mcsim.engine.trace import jaxprs
from mcsim.engine.trace.tracing import Traced
from mcsim.model import McsimError
from mcsim.model.blocks import CHECKSUMS, Block
from mcsim.model.layout import Layout

# From replications and perhaps a source of noise, to the interpreter's row for each.
Interpret = Callable[[np.ndarray, np.random.Generator | None], np.ndarray]

_CLOSE = 1e-6  # relative; a search magnifies rounding to its own tolerance
_NEGLIGIBLE = {"diagnostics": 1e-9, "p_value": 1e-9}  # such as a criterion at its root
_NOISY_RUNS = 4
_TIMES_THE_NOISE = 100
_VOTES = 3
_MOST_AT_ONCE = 4

# The programs that have passed in this process.
passed: weakref.WeakSet[Any] = weakref.WeakSet()


class Disagreement(McsimError):
    """A compiled program does not compute what its trace says."""


class Comparison:
    """Compares rows until every output is known to agree, or one is known not to.

    Args:
        name_of: Words for the output in a column.
        negligible: For each column, a gap that never counts.
        at_once: The replications to interpret in one batch.
    """

    def __init__(
        self,
        interpret: Interpret,
        name_of: Callable[[int], str],
        negligible: np.ndarray,
        at_once: int = 1,
    ) -> None:
        self._interpret, self._name_of = interpret, name_of
        self._negligible, self._at_once = negligible, at_once
        self._against, self._in_favour = np.zeros((2, len(negligible)), int)
        self._examples: dict[int, str] = {}
        self._has_looked = False

    @property
    def _suspects(self) -> np.ndarray:
        return (self._against > 0) & (self._in_favour < _VOTES)

    @property
    def has_passed(self) -> bool:
        """Whether no further rows are needed."""
        return self._has_looked and not self._suspects.any()

    def add(self, first: int, rows: np.ndarray) -> None:
        """Look at as many of these compiled rows as are needed. Raises `Disagreement`."""
        # From the end, since a fault in batching would spare the first lane.
        for stop in range(len(rows), 0, -self._at_once):
            if self.has_passed:
                return
            chosen = np.arange(max(stop - self._at_once, 0), stop)
            for at, expected in zip(chosen, self._interpret(first + chosen, None), strict=True):
                self._vote(first + int(at), rows[at], expected)
            self._has_looked = True
            self._refuse(self._suspects & (self._against >= _VOTES))

    def finish(self) -> None:
        """No more rows will come. Refuse a result that has never agreed."""
        self._refuse(self._suspects & (self._in_favour == 0) & (self._negligible == 0))

    def _vote(self, replication: int, row: np.ndarray, expected: np.ndarray) -> None:
        slack = self._negligible + np.finfo(float).tiny
        is_off = ~np.isclose(row, expected, _CLOSE, slack, equal_nan=True)
        self._in_favour += ~is_off
        is_off &= self._in_favour < _VOTES
        if not is_off.any():
            return
        noisy = self._interpret(np.full(_NOISY_RUNS, replication), np.random.default_rng(0))
        with np.errstate(invalid="ignore"):
            noise = np.fmax.reduce(np.abs(noisy - expected))
            is_excused = np.abs(row - expected) <= _TIMES_THE_NOISE * noise
        is_excused |= (np.isfinite(noisy) != np.isfinite(expected)).any(axis=0)
        self._in_favour[is_off & is_excused] = _VOTES
        self._against += is_off
        for at in np.flatnonzero(is_off).tolist():
            self._examples[at] = (
                f"In replication {replication}, {self._name_of(at)} is {row[at]:.10g} compiled "
                f"and {expected[at]:.10g} interpreted"
            )

    def _refuse(self, columns: np.ndarray) -> None:
        if columns.any():
            raise Disagreement(
                f"A compiled program is wrong, so none of its draws are kept. "
                f"{self._examples[int(columns.argmax())]}, which rounding does not explain. Set "
                "compile=false to do without it. To find the cause, try MCSIM_RULES=off, "
                f"device=cpu, or deleting {disk_cache.folder()}, and please report it."
            )


def can_check(traces: Sequence[Traced]) -> bool:
    """Whether the interpreter can repeat these. A callback might not give the same twice."""
    if any(jaxprs.calls_python(each.jaxpr) for each in traces):
        return False
    if short := shortage(ARRAYS_ALIVE * max(each.largest_array for each in traces)):
        warn(f"A compiled program is not checked against the interpreter, which needs {short}.")
        return False
    try:
        return all(map(back_ends.routine_of, traces))
    except NotInterpretable:
        return False


def comparison_of(
    interpret: Interpret, layouts: Sequence[tuple[str, Layout]], at_once: int = 1
) -> Comparison:
    """A comparison of the rows of these estimators, side by side."""
    columns = [
        (name, variable, labels, at)
        for name, layout in layouts
        for variable, labels, span in layout.slices()
        for at in range(span.stop - span.start)
    ]

    def name_of(column: int) -> str:
        name, variable, labels, at = columns[column]
        place = np.unravel_index(at, [len(each) for each in labels.values()]) if labels else ()
        within = ", ".join(str(each[i]) for each, i in zip(labels.values(), place, strict=True))
        return f"the {variable}{f' of {within}' if within else ''} from the estimator {name!r}"

    negligible = np.array([_NEGLIGIBLE.get(variable, 0.0) for _, variable, _, _ in columns])
    return Comparison(interpret, name_of, negligible, at_once)


class ProgramCheck:
    """Holds back the blocks of a group of jobs until their program has passed."""

    def __init__(self) -> None:
        self._held: list[Block] = []
        self._comparison: Comparison | None = None
        self._job: Job | None = None

    def release(
        self, program: Any, job: Job, blocks: Sequence[Block], is_last: bool
    ) -> list[Block]:
        """Take the blocks of a call, the job's own first. Returns those that may be kept."""
        self._held += blocks
        if program not in passed and (self._comparison or can_check(job.traces)):
            layouts = [(fit.name, fit.traced.layout) for fit in job.fits]
            at_once = min(batch_for(8 * job.largest_array), _MOST_AT_ONCE)
            self._job = job
            self._comparison = self._comparison or comparison_of(self._rows, layouts, at_once)
            own = [block.rows for block in blocks[: len(job.fits)]]
            self._comparison.add(blocks[0].first, np.hstack(own))
            if is_last:
                self._comparison.finish()
            elif not self._comparison.has_passed:
                return []
        passed.add(program)
        released, self._held, self._comparison = self._held, [], None
        return released

    def _rows(self, replications: np.ndarray, noise: np.random.Generator | None) -> np.ndarray:
        assert self._job is not None
        rows = back_ends.routines_of(self._job, self._job, {}).rows(replications, noise)
        return rows[:, :-CHECKSUMS]
