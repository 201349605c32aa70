"""A job with a Python design or estimator, computed one replication at a time.

An exception, a crash or a timeout costs one fit, or the fits to one sample if it is the design's.
"""

import contextlib
import time
import traceback
import warnings
from collections.abc import Hashable, Sequence
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING, Any

import numpy as np

from mcsim.engine import record
from mcsim.engine.checks import repeatability
from mcsim.engine.checks.user_errors import as_message, describe_error
from mcsim.engine.dispatch.payloads import Payload
from mcsim.engine.dispatch.pool import inside
from mcsim.engine.dispatch.pool.heartbeat import SIMULATING, Step
from mcsim.engine.dispatch.pool.leaks import WorkerLeaked
from mcsim.engine.dispatch.work import SECONDS_PER_CALL, Lost
from mcsim.engine.identity import checksums
from mcsim.engine.python import python_calls
from mcsim.engine.python.caches import CacheWatch
from mcsim.engine.python.generators import SHARED, Generators, states_kept
from mcsim.engine.python.plain_rows import plain_row
from mcsim.engine.python.python_calls import Drawn
from mcsim.engine.python.time_limit import TimedOut, TimeLimit
from mcsim.model import DataError, PythonDesign, PythonEstimator, Status
from mcsim.model.blocks import CHECKSUMS, Block, joined
from mcsim.model.layout import AXES, OPEN_LAYOUT, Layout
from mcsim.model.methods import one_row

if TYPE_CHECKING:  # these need JAX, which the workers of a Python study do without
    from mcsim.engine.compiled.compiling import Executable
    from mcsim.engine.python.mixed import Interpreted, JaxFit, Sampler

_SECONDS_WORTH_REPEATING = 1.0


@dataclass(frozen=True)
class PythonParts:
    """The user's objects of one job. What is compiled has None in their place.

    Attributes:
        example: The structure of a sample, if samples pass between Python and JAX code.
        generators: The random generators of each fit, and last those of the design.
        watch: Notices if their caches gain random numbers in a worker.
    """

    design: PythonDesign | None
    truth: dict[str, Any]
    example: Any
    estimators: list[PythonEstimator | None]
    scorers: list[Any]
    generators: list[Generators]
    watch: CacheWatch


@dataclass(frozen=True)
class _Failure:
    status: Status
    message: str
    traceback: str = ""


@dataclass(frozen=True)
class PythonWork:
    """A `Work` that calls Python code.

    Attributes:
        shipment: Holds the `PythonParts` of all jobs; `position` is this job's.
        names: The name of the estimator of each series.
        sampler, jax_fits: The parts that are JAX.
    """

    shipment: Payload
    position: int
    names: dict[str, str]
    references: list[Any]
    timeout: float | None
    skip_unsuitable: bool
    sees_hidden: bool
    sampler: "Sampler | None"
    jax_fits: "dict[int, JaxFit]"

    batch = 1
    capacity = 2**14

    @property
    def _functions(self) -> "list[Executable | Interpreted]":
        return [each.function for each in (self.sampler, *self.jax_fits.values()) if each]

    @property
    def payloads(self) -> list[Payload]:
        return [self.shipment, *(each.payload for each in self._functions)]

    @property
    def needs_jax(self) -> bool:
        return bool(self._functions)

    @property
    def working_memory(self) -> int:
        return max((each.working_memory for each in self._functions), default=0)

    def compute(self, replications: range, lost: Lost) -> list[Block]:
        if inside.leaks and inside.leaks.has_leaked:
            raise WorkerLeaked
        parts: PythonParts = self.shipment.open()[self.position]
        held = [generator for each in parts.generators for generator in each.own]
        deadline, done = time.monotonic() + SECONDS_PER_CALL, []
        with (
            states_kept([*SHARED, *held]),
            warnings.catch_warnings(record=True, action="always") as caught,
            TimeLimit(self.timeout) as limit,
        ):
            calls = _Calls(self, parts, limit, lost, caught)
            parts.watch.start()
            for replication in replications:
                try:
                    done.append(calls.replicate(replication))
                except WorkerLeaked:
                    if not done:
                        raise
                if inside.leaks:
                    inside.leaks.after_replication()
                if time.monotonic() > deadline or (inside.leaks and inside.leaks.has_leaked):
                    break
            if inside.leaks:  # this is a worker
                parts.watch.check()
        sums = np.array(calls.checksums)
        return [
            replace(joined(blocks), checksums=sums, ignores_name=position not in calls.random)
            for position, blocks in enumerate(zip(*done, strict=True))
        ]


def timed_out(timeout: float | None, step: Step) -> tuple[Status, str]:
    """The status and the message of a call that took too long."""
    who = "The design" if step.position == SIMULATING else "The fit"
    return Status.TIMED_OUT, f"{who} passed the timeout of {timeout:g} s"


def crashed(cause: str, step: Step) -> tuple[Status, str]:
    """The status and the message of a call that ended its process."""
    return _blamed(step, f"The process died ({cause})")


def _blamed(step: Step, message: str) -> tuple[Status, str]:
    if step.position == SIMULATING:
        return Status.INVALID_SAMPLE, f"In the design: {message}"
    return Status.RAISED, message


@dataclass
class _Calls:
    work: PythonWork
    parts: PythonParts
    limit: TimeLimit
    lost: Lost
    caught: Any
    mistake: str | None = None
    layouts: dict[Hashable, Layout] = field(default_factory=dict)  # by the names of a plain row
    checksums: list[Any] = field(default_factory=list)
    random: set[int] = field(default_factory=set)  # the fits that may have drawn random numbers

    def replicate(self, replication: int) -> list[Block]:
        """A block of one row for each fit."""
        self.caught.clear()
        if self.work.sampler:
            sample: Drawn | _Failure = self.work.sampler.draw(self.parts.example, replication)
        else:
            sample = self._attempt(Step(replication, SIMULATING), self._draw)
        of_design, blocks = list(self.caught), []
        for position, series in enumerate(self.work.names):
            self.caught[:] = of_design
            step = Step(replication, position)
            if position in self.work.jax_fits:
                blocks.append(self._jax_fit(series, step, sample))
            else:
                blocks.append(self._python_fit(series, step, sample))
        self.checksums.append(self._checksums(sample, blocks))
        return blocks

    def _checksums(self, sample: Drawn | _Failure, blocks: Sequence[Block]) -> Any:
        if isinstance(sample, _Failure):
            return [np.nan] * CHECKSUMS
        with_hidden = self.work.sees_hidden or any(
            block.layout and "covered" in block.layout.variables for block in blocks
        )
        if self.work.sampler:
            return self.work.sampler.checksums(sample, with_hidden)
        return checksums.of_python_sample(sample, with_hidden)

    def _attempt(self, step: Step, call: Any, *arguments: Any) -> Any:
        if step in self.lost:
            self.random.add(step.position)
            return _Failure(*self.lost[step])
        try:
            return call(step, *arguments)
        except TimedOut:
            return _Failure(*timed_out(self.work.timeout, step))
        except KeyboardInterrupt:  # that of SIGTERM is a SystemExit too
            raise
        except (Exception, SystemExit) as error:
            if inside.leaks and inside.leaks.is_cause_of(error):
                raise WorkerLeaked from None
            if isinstance(error, DataError) and self.work.skip_unsuitable and step.position >= 0:
                return _Failure(Status.NOT_APPLICABLE, as_message(error))
            return _Failure(*_blamed(step, describe_error(error)), _users_traceback(error))

    def _draw(self, step: Step) -> Drawn:
        generators = self.parts.generators[SIMULATING]

        def draw(rng: np.random.Generator) -> Drawn:
            with python_calls.fresh(self.parts.design, generators) as design:
                sample: Drawn = self.limit.call(
                    step, python_calls.draw, design, self.parts.truth, rng
                )
            return sample

        started, sample = time.perf_counter(), draw(generators.for_data(step.replication))
        if step.replication == 0 and time.perf_counter() - started < _SECONDS_WORTH_REPEATING:
            with contextlib.suppress(Exception, SystemExit, TimedOut):  # those are other samples'
                name = type(self.parts.design).__name__
                self.mistake = repeatability.mistake_of_design(name, draw, generators)
        return sample

    def _python_fit(self, series: str, step: Step, sample: Drawn | _Failure) -> Block:
        if isinstance(sample, Drawn) and not sample.valid:
            sample = _Failure(Status.INVALID_SAMPLE, "")
        fit = (
            sample
            if isinstance(sample, _Failure)
            else self._attempt(step, self._fit, series, sample)
        )
        failure = fit if isinstance(fit, _Failure) else None
        layout, row = (OPEN_LAYOUT, [fit.status, np.nan]) if isinstance(fit, _Failure) else fit
        kinds = self._warnings()
        if kinds:
            layout = Layout(layout.variables | {"warned": {"warning": list(kinds)}})
        return self._block(series, step, [*row, *[1.0] * len(kinds)], layout, failure)

    def _fit(self, step: Step, series: str, sample: Drawn) -> tuple[Layout, Sequence[float]]:
        estimator, scorer = self.parts.estimators[step.position], self.parts.scorers[step.position]
        assert estimator is not None
        generators = self.parts.generators[step.position]
        estimator._prepare()

        def fit(estimator: PythonEstimator, data: Any) -> tuple[Any, Any, Any, float]:
            rng = generators.for_fit(step.replication, self.work.names[series])
            started = time.perf_counter()
            estimate = estimator.fit(data, rng)
            seconds = time.perf_counter() - started
            plain = step.replication and scorer is None and plain_row(estimate, sample.truth)
            if plain and plain[0] in self.layouts:
                return estimate, plain, {}, seconds
            # This calls the test of a confidence set, which is the user's code too.
            estimates = record.by_method(estimate)
            variables = {m: record.variables_of(np, x, sample.truth) for m, x in estimates.items()}
            return estimates, plain, variables, seconds

        def fit_afresh() -> Any:
            try:
                with python_calls.fresh(estimator, generators) as copy:
                    return self.limit.call(step, fit, copy, python_calls.view_for(copy, sample))
            finally:
                if step.position not in self.random and generators.may_have_drawn():
                    self.random.add(step.position)

        estimates, plain, variables, seconds = fit_afresh()
        if not variables:
            return self.layouts[plain[0]], [*plain[1], seconds]
        if step.replication == 0 and seconds < _SECONDS_WORTH_REPEATING and not self.mistake:
            with contextlib.suppress(Exception, SystemExit, TimedOut):
                name = type(estimator).__name__
                self.mistake = repeatability.mistake_of_fit(name, variables, fit_afresh()[2])
        rows = {}
        for method, own in variables.items():
            scores = {}
            if scorer is not None and not own["status"][1]:
                reference = self.work.references[step.position]
                scores = python_calls.scores_of(scorer, estimates[method], sample, reference)
            rows[method] = record.to_row(np, own, sample.valid, scores)
        layout, row = one_row(np, rows, sample.valid)
        layout = Layout(layout.variables | {"seconds": {}})
        if plain and AXES not in layout.variables:
            self.layouts[plain[0]] = layout
        return layout, [*row.tolist(), seconds]

    def _jax_fit(self, series: str, step: Step, sample: Drawn | _Failure) -> Block:
        fit = self.work.jax_fits[step.position]
        if isinstance(sample, _Failure):
            row = [sample.status, *[np.nan] * (fit.width - 1)]
            return self._block(series, step, row, None, sample)
        computed = fit.row(self.parts.example, sample, step.replication)
        return self._block(series, step, computed, None, None)

    def _warnings(self) -> dict[str, str]:
        return {each.category.__name__: as_message(each.message) for each in reversed(self.caught)}

    def _block(
        self, series: str, step: Step, row: Any, layout: Layout | None, failure: _Failure | None
    ) -> Block:
        found, self.mistake = {repeatability.MISTAKE: self.mistake} if self.mistake else {}, None
        return Block(
            series,
            step.replication,
            np.array([row], float),
            layout,
            {step.replication: failure.message} if failure and failure.message else {},
            self._warnings() | found,
            failure.traceback if failure else "",
        )


def _users_traceback(error: BaseException) -> str:
    """Without the engine's own calls, with which it starts."""
    entry = error.__traceback__
    while entry and entry.tb_frame.f_globals.get("__name__", "").startswith("mcsim.engine"):
        entry = entry.tb_next
    return "".join(traceback.format_exception(type(error), error, entry)).rstrip()
