"""Run jobs in short calls: in this process while a study is short, and else in workers."""

import functools
import time
from collections import Counter
from collections.abc import Callable, Hashable, Iterator, Sequence
from concurrent.futures import FIRST_COMPLETED, Future, wait
from typing import Any

import scipy.linalg  # noqa: F401  (loads the BLAS of JAX's LAPACK calls, for threadpoolctl to see)
from threadpoolctl import threadpool_limits

from mcsim import _runtime
from mcsim.engine import background, compiled_work, program
from mcsim.engine.backlog import Backlog, Group, Task
from mcsim.engine.compiled_work import CompiledWork
from mcsim.engine.devices import is_out_of_memory
from mcsim.engine.jobs import Job
from mcsim.engine.pool.workers import Pool, Worker, cause_of_death, idle_workers_have_jax
from mcsim.model import McsimError
from mcsim.model.blocks import Block

_SECONDS_BETWEEN_LOOKS = 0.05
# Work for one core from which new workers pay, and from which idle ones do.
_SECONDS_WORTH_STARTING = 4.0
_SECONDS_WORTH_SENDING = 0.1
_MOST_DEATHS = 3  # on the same replications


class Runner:
    """Runs jobs on some devices. `checkpoint` is called between calls and may raise to stop."""

    def __init__(
        self, devices: Sequence[Any], batch_size: int | None, checkpoint: Callable[[], None]
    ) -> None:
        self._devices = devices
        self._batch_size = batch_size
        self._checkpoint = checkpoint

    def run(self, jobs: Sequence[Job]) -> Iterator[Block]:
        """The rows of all jobs, as they are computed."""
        by_program: dict[Hashable, list[Job]] = {}
        for job in jobs:
            by_program.setdefault(program.signature_of(job), []).append(job)
        on_cpu = len(self._devices) == 1 and self._devices[0].platform == "cpu"
        groups = [
            Group(each, functools.partial(self._prepare, each), False, stays_here=not on_cpu)
            for each in by_program.values()
        ]
        # A threaded BLAS gains nothing on small matrices, and would fight the workers.
        with threadpool_limits(1, user_api="blas"):
            yield from _Dispatcher(groups, self._checkpoint).run()

    def _prepare(self, jobs: Sequence[Job], batch: int | None) -> Sequence[Any]:
        return compiled_work.prepare(jobs, self._devices, batch or self._batch_size)


class _Dispatcher:
    """Gives the next task to whoever is free. A worker of None is this process."""

    def __init__(self, groups: Sequence[Group], checkpoint: Callable[[], None]) -> None:
        self._cores = _runtime.allotted_cores()
        self._backlog = Backlog(groups, min(2, self._cores))
        self._checkpoint = checkpoint
        self._pool = Pool()
        self._running: dict[Future[Any], tuple[Task, Worker | None]] = {}
        self._deaths: Counter[Hashable] = Counter()
        self._can_run_here = not background.device_is_occupied()
        self._compiled_to_workers = not self._can_run_here
        self._started_here = 0.0
        self._looked = 0.0

    def run(self) -> Iterator[Block]:
        stopped = True
        try:
            while self._backlog or self._running:
                self._checkpoint()
                awaited: list[Future[Any]] = [*self._backlog.compile_ahead()]
                self._staff()
                self._assign()
                awaited += [w.started for w in self._pool.workers if not w.started.done()]
                wait([*awaited, *self._running], _SECONDS_BETWEEN_LOOKS, FIRST_COMPLETED)
                for future in [each for each in self._running if each.done()]:
                    yield from self._collect(future, *self._running.pop(future))
            stopped = False
        finally:
            self._pool.release(self._busy(), stopped)

    def _busy(self) -> list[Any]:
        return [worker for _, worker in self._running.values()]

    def _staff(self) -> None:
        """Have as many workers as there is work for."""
        if time.monotonic() - self._looked < _SECONDS_BETWEEN_LOOKS and self._pool.workers:
            return
        self._looked = time.monotonic()
        self._compiled_to_workers = self._compiled_to_workers or self._workers_would_pay()
        ready = [group for group in self._backlog.ready() if not group.stays_here]
        if self._compiled_to_workers and ready:
            works = [self._backlog.work_of(group) for group in ready]
            tasks = sum(-(-g.left // work.batch) for g, work in zip(ready, works, strict=True))
            memory = max(work.working_memory for work in works)
            self._pool.resize(tasks + len(self._running), True, memory, self._busy())

    def _workers_would_pay(self) -> bool:
        if self._cores == 1:
            return False
        if (
            None in self._busy()
            and time.monotonic() - self._started_here > _SECONDS_WORTH_STARTING / 2
        ):
            return True
        worth = _SECONDS_WORTH_SENDING if idle_workers_have_jax() else _SECONDS_WORTH_STARTING
        return self._backlog.seconds_left() > worth

    def _assign(self) -> None:
        workers = [worker for worker in self._pool.workers if worker.is_ready()]
        for worker in (each for each in workers if each not in self._busy()):
            for group in [each for each in self._backlog.ready() if not each.stays_here][:1]:
                task = self._backlog.take(group, len(workers))
                worker.has_jax = True
                self._running[worker.submit(task.call, task.work.parcels)] = task, worker
        if None not in self._busy():
            helps = self._can_run_here and not workers
            for group in [each for each in self._backlog.ready() if helps or each.stays_here][:1]:
                task, self._started_here = self._backlog.take(group, 1), time.monotonic()
                self._running[background.start(task.call, on_device=True)] = task, None

    def _collect(self, future: Future[Any], task: Task, worker: Worker | None) -> list[Block]:
        if (error := future.exception()) is None:
            blocks, seconds = future.result()
            task.finished(blocks, seconds)
            return list(blocks)
        task.put_back()
        if worker and (cause := cause_of_death(error)):
            self._pool.discard(worker)
            self._count_death(task, cause)
        elif worker and not is_out_of_memory(error):
            task.group.stays_here = True  # it may need something that only this process has loaded
        elif task.prepared is task.group.prepared:  # or else a smaller batch is on its way
            assert isinstance(task.work, CompiledWork)
            batch = task.work.program.batch
            smaller = compiled_work.smaller_batch(task.group.jobs[0], batch, error)
            task.group.prepared = background.start(task.group.prepare, smaller)
        return []

    def _count_death(self, task: Task, cause: str) -> None:
        place = task.group, task.position, task.replications.start
        self._deaths[place] += 1
        if self._deaths[place] >= _MOST_DEATHS:
            design = type(task.group.jobs[task.position].design).__name__
            raise McsimError(
                f"A worker died {_MOST_DEATHS} times ({cause}) on replications "
                f"{task.replications[0]} to {task.replications[-1]} of {design}. If memory ran "
                "out, set a smaller batch_size, or MCSIM_CORES to use fewer workers."
            )
