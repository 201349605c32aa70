"""Run jobs in short calls, in this process or in workers.

JAX work stays here while it is short. Python work goes to workers at once, since only there
can a crash or a hang cost one fit alone.
"""

import time
from collections import Counter, deque
from collections.abc import Callable, Hashable, Iterator, Sequence
from concurrent.futures import FIRST_COMPLETED, Future, wait
from dataclasses import replace
from typing import Any

import scipy.linalg  # noqa: F401  (loads the BLAS of JAX's LAPACK calls, for threadpoolctl to see)
from threadpoolctl import threadpool_limits

from mcsim import _runtime
from mcsim.engine.checks.compiler_check import ProgramCheck
from mcsim.engine.checks.slow_samplers import SamplerAdvice
from mcsim.engine.checks.user_errors import describe_error
from mcsim.engine.compiled import compiled_work
from mcsim.engine.compiled.batches import is_too_large
from mcsim.engine.compiled.compiled_work import CompiledWork
from mcsim.engine.dispatch import background
from mcsim.engine.dispatch.backlog import Backlog, Call, Group
from mcsim.engine.dispatch.groups import groups_of
from mcsim.engine.dispatch.pool.leaks import WorkerLeaked
from mcsim.engine.dispatch.pool.workers import Pool, Worker, cause_of_death, idle_workers_have_jax
from mcsim.engine.dispatch.signals import interruptible
from mcsim.engine.dispatch.work import SECONDS_PER_CALL
from mcsim.engine.jobs import Job
from mcsim.engine.python import python_work
from mcsim.engine.python.time_limit import SECONDS_OF_GRACE
from mcsim.engine.sources import warn
from mcsim.model import McsimError
from mcsim.model.blocks import Block

_SECONDS_BETWEEN_LOOKS = 0.05
# Work for one core from which new workers pay, and from which idle ones do.
_SECONDS_WORTH_STARTING = 4.0
_SECONDS_WORTH_SENDING = 0.1
_FROM_OUTSIDE = ("SIGKILL", "SIGTERM", "SIGHUP")
_MOST_DEATHS = 4  # on the same replications
_SECONDS_REMEMBERED = 60.0
# The end and the seconds of the latest calls in this process that a worker could have run.
_calls_here: deque[tuple[float, float]] = deque(maxlen=1000)


class Runner:
    """Runs jobs.

    Args:
        start_devices: Gives the devices for compiled work, and is called only if there is some.
        checkpoint: It is called between calls, and may raise to stop.
    """

    def __init__(
        self,
        start_devices: Callable[[], Sequence[Any]],
        batch_size: int | None,
        checkpoint: Callable[[], None],
    ) -> None:
        self._start_devices = start_devices
        self._batch_size = batch_size
        self._checkpoint = checkpoint

    def run(self, jobs: Sequence[Job]) -> Iterator[Block]:
        """The rows of all jobs, as they are computed."""
        groups = groups_of(jobs, self._start_devices, self._batch_size)
        # A threaded BLAS gains nothing on small matrices, and would fight the workers.
        with threadpool_limits(1, user_api="blas"):
            yield from _Dispatcher(groups, self._checkpoint).run()


class _Dispatcher:
    """Gives the next task to whoever is free. A worker of None is this process."""

    def __init__(self, groups: Sequence[Group], checkpoint: Callable[[], None]) -> None:
        self._cores = _runtime.allotted_cores()
        self._backlog = Backlog(groups, min(2, self._cores))
        self._checkpoint = checkpoint
        self._pool = Pool()
        self._advice = SamplerAdvice()
        self._running: dict[Future[Any], tuple[Call, Worker | None]] = {}
        self._checks = {group: ProgramCheck() for group in groups}
        self._deaths: Counter[Hashable] = Counter()
        self._can_run_here = not background.device_is_occupied()
        self._compiled_to_workers = not self._can_run_here
        self._started_here = 0.0
        self._looked = 0.0
        self._seemed_short = 0.0
        # A loop over short runs gains from workers as much as one long run does.
        since = time.monotonic() - _SECONDS_REMEMBERED
        done = sum(seconds for ended, seconds in list(_calls_here) if ended > since)
        self._worth_starting = max(_SECONDS_WORTH_STARTING - done, _SECONDS_WORTH_SENDING)
        self._warned = False

    def run(self) -> Iterator[Block]:
        stopped = True
        try:
            while self._backlog or self._running:
                self._checkpoint()
                awaited: list[Future[Any]] = [*self._backlog.compile_ahead()]
                self._resize_pool(compiling=len(awaited))
                self._assign()
                awaited += [w.started for w in self._pool.workers if not w.started.done()]
                wait([*awaited, *self._running], _SECONDS_BETWEEN_LOOKS, FIRST_COMPLETED)
                for future in [each for each in self._running if each.done()]:
                    yield from self._collect(future, *self._running.pop(future))
                self._end_overdue()
            stopped = False
        finally:
            self._pool.release(self._busy(), stopped)

    def _busy(self) -> list[Any]:
        return [worker for _, worker in self._running.values()]

    def _for_workers(self) -> list[Group]:
        ready = [group for group in self._backlog.ready() if not group.stays_here]
        return [group for group in ready if group.is_python or self._compiled_to_workers]

    def _resize_pool(self, compiling: int) -> None:
        """Start or end workers, so that there are as many as there is work for."""
        if time.monotonic() - self._looked < _SECONDS_BETWEEN_LOOKS and self._pool.workers:
            return
        self._looked = time.monotonic()
        self._compiled_to_workers = self._compiled_to_workers or self._workers_would_pay(compiling)
        if groups := self._for_workers():
            works = [self._backlog.work_of(group) for group in groups]
            tasks = sum(-(-g.left // work.batch) for g, work in zip(groups, works, strict=True))
            memory = max(work.working_memory for work in works)
            with_jax = any(work.needs_jax for work in works)
            self._pool.resize(tasks + len(self._running), with_jax, memory, self._busy())

    def _workers_would_pay(self, compiling: int) -> bool:
        if self._cores == 1:
            return False
        if (
            None in self._busy()
            and time.monotonic() - self._started_here > _SECONDS_WORTH_STARTING / 2
        ):
            return True
        if idle_workers_have_jax():
            return self._backlog.seconds_left() > _SECONDS_WORTH_SENDING
        # Without a free core, starting them would only hold up the compilers.
        if compiling + 1 >= self._cores or self._backlog.seconds_left() <= self._worth_starting:
            self._seemed_short = time.monotonic()
            return False
        # A program's first calls are small, and make its pace seem slow.
        return time.monotonic() - self._seemed_short > SECONDS_PER_CALL

    def _assign(self) -> None:
        workers = [worker for worker in self._pool.workers if worker.is_ready()]
        for worker in (each for each in workers if each not in self._busy()):
            for group in self._for_workers()[:1]:
                task = self._backlog.take(group, len(self._pool.workers))
                worker.has_jax |= task.work.needs_jax
                self._running[worker.submit(task.call, task.work.payloads)] = task, worker
        if None in self._busy():
            return
        helps = self._can_run_here and not (workers and self._compiled_to_workers)
        for group in self._backlog.ready():
            if group.stays_here or (helps and not group.is_python):
                task, self._started_here = self._backlog.take(group, 1), time.monotonic()
                self._running[self._run_here(task)] = task, None
                return

    def _run_here(self, task: Call) -> Future[Any]:
        if not task.group.is_python:
            return background.start(task.call, on_device=True)
        if not self._warned:
            self._warned = True
            warn(
                "This study's Python code cannot be sent to a worker "
                f"({task.group.reason or 'a JAX part of it cannot be pickled'}). It runs in this "
                "process, on one core, where a crash ends the run."
            )
        # On this thread, since what cannot be pickled is often tied to it.
        future: Future[Any] = Future()
        with interruptible():
            future.set_result(task.call())
        return future

    def _collect(self, future: Future[Any], task: Call, worker: Worker | None) -> list[Block]:
        if (error := future.exception()) is None:
            blocks, seconds = future.result()
            task.finished(blocks, seconds)
            if not worker and not task.group.stays_here:
                _calls_here.append((time.monotonic(), seconds))
            # A short call says little of the pace.
            if seconds > SECONDS_PER_CALL / 4 and task.work.needs_jax:
                self._advice.consider(task.group.jobs, len(blocks[0].rows) / seconds)
            return [replace(x, device=task.group.device) for x in self._checked(task, blocks)]
        if worker and (cause := cause_of_death(error)):
            self._handle_death(task, worker, cause)
            return []
        task.put_back()
        if isinstance(error, McsimError | KeyboardInterrupt):
            raise error
        if worker and isinstance(error, WorkerLeaked):
            self._pool.discard(worker)
        elif worker and not is_too_large(error):
            # It may need something that only this process has loaded. If not, it fails here too.
            task.group.stays_here, task.group.reason = True, describe_error(error)
        elif not isinstance(task.work, CompiledWork):
            raise error
        elif task.prepared is task.group.prepared:  # or else a smaller batch is on its way
            size = task.work.program.batch * task.work.program.cells
            batch = compiled_work.smaller_batch(task.group.jobs[0], size, error)
            task.group.prepared = background.start(task.group.prepare, batch)
        return []

    def _checked(self, task: Call, blocks: list[Block]) -> list[Block]:
        """The blocks that may be kept. Those of a compiled program wait until it has passed."""
        if not isinstance(task.work, CompiledWork):
            return blocks
        group, program = task.group, task.work.program.executable.payload
        is_last = not group.waiting and all(x.group is not group for x, _ in self._running.values())
        return self._checks[group].release(program, group.jobs[task.position], blocks, is_last)

    def _end_overdue(self) -> None:
        for future, (task, worker) in list(self._running.items()):
            timeout = task.group.jobs[task.position].timeout
            running = worker.heartbeat.read() if worker and timeout else None
            if worker and timeout and running and running[1] > timeout + SECONDS_OF_GRACE:
                del self._running[future]
                self._pool.discard(worker)
                task.put_back(lost={running[0]: python_work.timed_out(timeout, running[0])})

    def _handle_death(self, task: Call, worker: Worker, cause: str) -> None:
        """Blame the call that a worker died in. A kill may have come from outside, so try again."""
        running = worker.heartbeat.read()
        self._pool.discard(worker)
        step = running and running[0]
        place = task.group, task.position, step or task.replications.start
        self._deaths[place] += 1
        if step and (cause not in _FROM_OUTSIDE or self._deaths[place] > 1):
            task.put_back(lost={step: python_work.crashed(cause, step)})
            return
        task.put_back()
        if self._deaths[place] >= _MOST_DEATHS:
            design = type(task.group.jobs[task.position].design).__name__
            raise McsimError(
                f"A worker died {_MOST_DEATHS} times ({cause}) on replications "
                f"{task.replications[0]} to {task.replications[-1]} of {design}. If memory ran "
                "out, set a smaller batch_size, or MCSIM_CORES to use fewer workers."
            )
