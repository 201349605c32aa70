"""Notice random numbers from NumPy, SciPy or Python that a trace has turned into constants.

Draws from a generator that the traced code itself seeds are fixed on purpose, and pass.
"""

import contextlib
import itertools
import sys
import threading
from collections.abc import Callable, Iterable, Iterator
from types import FrameType
from typing import Any, NamedTuple, Protocol, TypeVar

import jax
import numpy as np

from mcsim.engine.python.generators import GENERATORS, SHARED, states_kept, states_of
from mcsim.engine.sources import Line, is_library

# JAX keeps the trace of a jitted helper or a loop's body, whose draws then do not happen again.
# It keeps them apart for each value of this setting, so a new value hides all earlier ones.
_traces_of = jax.make_user_context(None)
_new_numbers = itertools.count(1)
_number_of_sound_traces = 0


class _Fingerprinted(Protocol):
    @property
    def fingerprint(self) -> str: ...


Trace = TypeVar("Trace", bound=_Fingerprinted)


class _Mark(NamedTuple):
    states: list[bytes]
    unseeded: int


class _Sources:
    """The generators that exist already, and a count of those made from fresh entropy."""

    def __init__(self, reachable: Iterable[Any]) -> None:
        self.generators = [*SHARED, *(each for each in reachable if isinstance(each, GENERATORS))]
        self.unseeded = 0

    def mark(self) -> _Mark:
        return _Mark(states_of(self.generators), self.unseeded)

    @contextlib.contextmanager
    def counting(self) -> Iterator[None]:
        module: Any = np.random.bit_generator
        entropy, thread = module.randbits, threading.get_ident()

        def counted(bits: int) -> int:
            if threading.get_ident() == thread:
                self.unseeded += 1
            return int(entropy(bits))

        module.randbits = counted
        try:
            yield
        finally:
            module.randbits = entropy


def trace_watched(
    trace: Callable[[], Trace], reachable: Iterable[Any]
) -> tuple[Trace, bool, Line | None]:
    """The trace, whether it has frozen random numbers, and the user's line that drew them.

    Only code that has touched a generator is traced again.
    """
    global _number_of_sound_traces
    sources = _Sources(reachable)
    with sources.counting():
        before = sources.mark()
        try:
            with _traces_of(_number_of_sound_traces):
                first = trace()
        finally:
            if (after := sources.mark()) != before:
                _number_of_sound_traces = next(_new_numbers)
        if after == before:
            return first, False, None
        second, line, start, end = _trace_anew(trace, sources)
        if first.fingerprint != second.fingerprint:
            return first, True, line
        # A draw may come out alike twice, as a coin does. Then its generator moves on, unless the
        # code seeds it, and by the same steps each time, unless another thread is what moves it.
        states = zip(after.states, start.states, end.states, strict=True)
        moves_on = any(ended not in (earlier, started) for earlier, started, ended in states)
        return first, moves_on and _trace_anew(trace, sources)[3].states == end.states, line


def _trace_anew(
    trace: Callable[[], Trace], sources: _Sources
) -> tuple[Trace, Line | None, _Mark, _Mark]:
    """Trace again from another state of each generator. Also gives the states before and after."""
    with states_kept(sources.generators), _traces_of(next(_new_numbers)):
        for generator in sources.generators:
            generator.random()
        start = sources.mark()
        return *_trace_by_line(trace, sources), start, sources.mark()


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
