"""Run jobs in short calls, compiling the next program meanwhile."""

import time
from collections.abc import Callable, Hashable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor, wait
from dataclasses import dataclass
from typing import Any

import jax
import numpy as np
import scipy.linalg  # noqa: F401  (loads the BLAS of JAX's LAPACK calls, for threadpoolctl to see)
from threadpoolctl import threadpool_limits

from mcsim.engine import keys, program
from mcsim.engine.devices import choose_batch, compile_for, is_out_of_memory
from mcsim.engine.jobs import Fit, Job
from mcsim.engine.program import Program
from mcsim.engine.tracing import floats_of
from mcsim.model import SettingError

# Long enough to hide the cost of a call, short enough to stop promptly.
_SECONDS_PER_CALL = 0.5
_PROGRAMS_AHEAD = 2
_MANY_REPLICATIONS = 3000  # below this, compiling usually takes longer than running


@dataclass(frozen=True)
class Block:
    """The rows of one series for consecutive replications."""

    series: str
    first: int
    rows: np.ndarray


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
        groups: dict[Hashable, list[Job]] = {}
        for job in jobs:
            groups.setdefault(program.signature_of(job), []).append(job)
        waiting = list(groups.values())
        compiler = ThreadPoolExecutor(min(_PROGRAMS_AHEAD, len(self._devices)))
        futures: list[Future[Program]] = []
        try:
            # Each device has one core; a threaded BLAS inside it would fight the others.
            with threadpool_limits(1, user_api="blas"):
                for position, group in enumerate(waiting):
                    ahead = waiting[position + len(futures) : position + _PROGRAMS_AHEAD + 1]
                    futures += [compiler.submit(self._compile, later) for later in ahead]
                    while not wait(futures[:1], timeout=0.1).done:
                        self._checkpoint()
                    yield from self._run_group(group, futures.pop(0).result())
        finally:
            compiler.shutdown(wait=False, cancel_futures=True)

    def _compile(self, jobs: Sequence[Job], batch: int = 0, devices: Sequence[Any] = ()) -> Program:
        devices = devices or self._devices
        batch = batch or self._batch_size or choose_batch(jobs[0].largest_array, devices)
        briefly_used = sum(len(job.replications) for job in jobs) < _MANY_REPLICATIONS
        try:
            return program.compile_job(jobs[0], batch, devices, briefly_used)
        except Exception as error:
            return self._compile_smaller(jobs, batch, devices, error)

    def _compile_smaller(
        self, jobs: Sequence[Job], batch: int, devices: Sequence[Any], error: Exception
    ) -> Program:
        if not is_out_of_memory(error):
            raise error
        if batch > 1:
            return self._compile(jobs, batch // 2, devices)
        if len(devices) > 1 and devices[0].platform == "cpu":
            return self._compile(jobs, 1, devices[: len(devices) // 2])
        raise SettingError(
            f"One replication of {type(jobs[0].design).__name__} does not fit in memory ({error}). "
            "Make the sample smaller."
        ) from error

    def _run_group(self, jobs: Sequence[Job], compiled: Program) -> Iterator[Block]:
        batches = 1
        for job in jobs:
            arguments = program.arguments_of(job, [self._reference(job, fit) for fit in job.fits])
            first = job.replications.start
            while first < job.replications.stop:
                self._checkpoint()
                round_size = compiled.batch * len(compiled.devices)
                count = min(batches * round_size, compiled.capacity, job.replications.stop - first)
                started = time.perf_counter()
                try:
                    rows = compiled.rows(arguments, first, count)
                except Exception as error:
                    compiled = self._compile_smaller(jobs, compiled.batch, compiled.devices, error)
                    continue
                pace = -(-count // round_size) / (time.perf_counter() - started)
                batches = max(
                    1, min(int(pace * _SECONDS_PER_CALL), 16 * batches, compiled.capacity)
                )
                edges = np.cumsum([fit.traced.layout.width for fit in job.fits])[:-1]
                for fit, part in zip(job.fits, np.split(rows, edges, axis=1), strict=True):
                    yield Block(fit.series, first, part)
                first += count

    def _reference(self, job: Job, fit: Fit) -> Any:
        traced = fit.traced.reference
        if traced is None:
            return None

        def reference(floats: Any, seed: Any, stream: Any) -> Any:
            return traced(floats, keys.reference_key(keys.stream_key(seed, stream)))

        arguments = floats_of((job.design, fit.scorer)), np.int64(job.seed), np.uint32(job.stream)
        device = self._devices[0]
        compiled = program.remembered(
            (traced.identity, device), lambda: compile_for(device, reference, *arguments)
        )
        return jax.device_get(compiled(*arguments))
