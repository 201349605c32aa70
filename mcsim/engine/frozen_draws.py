"""Notice random numbers from NumPy, SciPy or Python that a trace has turned into constants.

Draws from a generator that the traced code itself seeds are fixed on purpose, and pass.
"""

import contextlib
import sys
from collections.abc import Callable, Iterable, Iterator
from types import FrameType
from typing import Any, Protocol, TypeVar

import jax
import numpy as np

from mcsim.engine.generators import GENERATORS, SHARED, states_kept, states_of
from mcsim.engine.sources import Line, is_library


class _Fingerprinted(Protocol):
    @property
    def fingerprint(self) -> str: ...


Trace = TypeVar("Trace", bound=_Fingerprinted)


class _Sources:
    """The generators that exist already, and a count of those made from fresh entropy."""

    def __init__(self, reachable: Iterable[Any]) -> None:
        self.generators = [*SHARED, *(each for each in reachable if isinstance(each, GENERATORS))]
        self.unseeded = 0

    def states(self) -> list[bytes]:
        return states_of(self.generators)

    def mark(self) -> tuple[list[bytes], int]:
        return self.states(), self.unseeded

    @contextlib.contextmanager
    def counting(self) -> Iterator[None]:
        module: Any = np.random.bit_generator
        entropy = module.randbits

        def counted(bits: int) -> int:
            self.unseeded += 1
            return int(entropy(bits))

        module.randbits = counted
        try:
            yield
        finally:
            module.randbits = entropy

    @contextlib.contextmanager
    def moved_on(self) -> Iterator[None]:
        """Give each generator another state for a while."""
        with states_kept(self.generators):
            for generator in self.generators:
                generator.random()
            yield


def trace_watched(
    trace: Callable[[], Trace], reachable: Iterable[Any]
) -> tuple[Trace, bool, Line | None]:
    """The trace, whether it has frozen random numbers, and the user's line that drew them.

    Only code that has touched a generator is traced a second time.
    """
    sources = _Sources(reachable)
    with sources.counting():
        before, first, after = sources.mark(), trace(), sources.mark()
        if before == after:
            return first, False, None
        with sources.moved_on():
            start = sources.mark()
            second, line = _trace_by_line(trace, sources)
            if sources.mark() == start:  # the draw is in a function whose trace JAX has kept
                jax.clear_caches()
                second, line = _trace_by_line(trace, sources)
            # A generator that the code seeds ends in the same state from any start.
            ends = zip(before[0], after[0], sources.states(), strict=True)
            drifts = any(was != then != now for was, then, now in ends)
    return first, drifts or first.fingerprint != second.fingerprint, line


def _trace_by_line(trace: Callable[[], Trace], sources: _Sources) -> tuple[Trace, Line | None]:
    start, previous = sources.mark(), sys.gettrace()
    running: list[Line] = []
    found: list[Line] = []

    def step(frame: FrameType, event: str, _: Any) -> Any:
        if found or not _is_users(frame):
            return None
        if running and sources.mark() != start:
            found.append(running[-1])
        current = frame.f_back if event == "return" else frame
        if current and _is_users(current):
            running[:] = [Line(current.f_code.co_filename, current.f_lineno)]
        return step

    sys.settrace(step)
    try:
        return trace(), next(iter(found), None)
    finally:
        sys.settrace(previous)


def _is_users(frame: FrameType) -> bool:
    # SciPy makes some of its functions from text, in no module.
    return "__name__" in frame.f_globals and not is_library(frame.f_code.co_filename)
