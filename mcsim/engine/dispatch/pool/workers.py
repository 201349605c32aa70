"""Starting, watching and keeping workers."""

import contextlib
import multiprocessing.util
import os
import re
import signal
import threading
from collections import OrderedDict
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Future
from functools import cache
from typing import Any

import cloudpickle
import loky
import psutil

from mcsim import _runtime
from mcsim.engine.dispatch.payloads import Payload
from mcsim.engine.dispatch.pool import inside
from mcsim.engine.dispatch.pool.heartbeat import Heartbeat
from mcsim.model import McsimError

_MOST_PAYLOADS = 12
_SECONDS_KEPT_IDLE = 60
_BEFORE_QUEUES_CLOSE = 20  # multiprocessing closes them at priority 10
_BYTES_OF_A_WORKER = 300 * 2**20  # with JAX, or with a library or two

_idle: list["Worker"] = []
_idle_lock = threading.Lock()
if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_idle.clear)


class Worker:
    """One process. It has an executor to itself, since a death breaks a whole executor."""

    def __init__(self, with_jax: bool) -> None:
        self.heartbeat = Heartbeat.shared()
        self.has_jax = with_jax
        self._sent: OrderedDict[str, None] = OrderedDict()
        self._expiry: threading.Timer | None = None
        self._executor = loky.ProcessPoolExecutor(
            1,
            initializer=inside.set_up,
            initargs=(
                os.getpid(),
                threading.current_thread() is threading.main_thread(),
                self.heartbeat.path,
            ),
            env=inside.ENVIRONMENT,
        )
        with _ctrl_c_held_back():
            self.started: Future[int] = self._executor.submit(inside.warm_up, with_jax)

    def submit(self, call: Callable[[], Any], payloads: Sequence[Payload]) -> Future[Any]:
        """Make a call there, after sending the payloads that it lacks."""
        new = {
            each.name: (each.data, each.load, None, each.is_program)
            for each in payloads
            if each.name not in self._sent
        }
        for each in payloads:
            self._sent[each.name] = None
            self._sent.move_to_end(each.name)
        while len(self._sent) > max(_MOST_PAYLOADS, len(payloads)):
            self._sent.popitem(last=False)
        try:
            return self._executor.submit(
                inside.call, new, list(self._sent), cloudpickle.dumps(call)
            )
        except loky.BrokenProcessPool as error:  # it died while it was idle
            failed: Future[Any] = Future()
            failed.set_exception(error)
            return failed

    def is_ready(self) -> bool:
        """Whether it has started."""
        return self.started.done() and self.started.exception() is None

    def memory(self) -> int:
        """The bytes that it holds now."""
        try:
            return (
                int(psutil.Process(self.started.result()).memory_info().rss)
                if self.is_ready()
                else 0
            )
        except psutil.Error:
            return 0

    def kill(self) -> None:
        """End it at once, with any process that it has started."""
        self._executor.shutdown(kill_workers=True)
        self.heartbeat.close()

    def keep_idle(self) -> None:
        """Leave it for a while to the next run, which then need not start one."""
        _end_idle_workers_with(os.getpid())
        self._expiry = threading.Timer(_SECONDS_KEPT_IDLE, self._expire)
        self._expiry.daemon = True
        with _idle_lock:
            _idle.append(self)
            self._expiry.start()

    def _expire(self) -> None:
        with _idle_lock:
            if self not in _idle:
                return
            _idle.remove(self)
        self.kill()

    @classmethod
    def take_idle(cls) -> "Worker | None":
        """A worker that an earlier run has left idle, if there is one."""
        with _idle_lock:
            worker = _idle.pop() if _idle else None
        if worker and worker._expiry:
            worker._expiry.cancel()
        return worker


def end_idle_workers() -> None:
    """End those that are waiting for another run."""
    while worker := Worker.take_idle():
        worker.kill()


@cache
def _end_idle_workers_with(process: int) -> None:
    """A child of joblib or multiprocessing waits for its own children before `atexit` runs."""
    multiprocessing.util.Finalize(None, end_idle_workers, exitpriority=_BEFORE_QUEUES_CLOSE)


def idle_workers_have_jax() -> bool:
    """Whether compiled work could start in workers without delay."""
    return any(worker.has_jax for worker in list(_idle))


@contextlib.contextmanager
def _ctrl_c_held_back() -> Iterator[None]:
    """A new process inherits this, so that Ctrl-C does not make it print a traceback."""
    if not hasattr(signal, "pthread_sigmask"):
        yield
        return
    before = signal.pthread_sigmask(signal.SIG_BLOCK, {signal.SIGINT})
    try:
        yield
    finally:
        signal.pthread_sigmask(signal.SIG_SETMASK, before)


def cause_of_death(error: BaseException) -> str | None:
    """What ended the worker, as in `SIGSEGV` or `exit code 3`. None if it is alive."""
    if not isinstance(error, loky.BrokenProcessPool):
        return None
    found = re.search(r"\{(\w+)\((-?\d+)\)", str(error))
    if not found:
        return "unknown cause"
    return f"exit code {found[2]}" if found[1] == "EXIT" else found[1]


class Pool:
    """The workers of one run: one a core, or fewer if memory is short."""

    def __init__(self) -> None:
        self.workers: list[Worker] = []
        self._largest = _BYTES_OF_A_WORKER
        self._failed_starts = 0

    def resize(
        self, wanted: int, with_jax: bool, working_memory: int, busy: Sequence[Worker]
    ) -> None:
        """Start workers up to the number wanted, and end idle ones that memory cannot hold."""
        for worker in [
            each for each in self.workers if each.started.done() and not each.is_ready()
        ]:
            self.discard(worker)
            self._failed_starts += 1
            if self._failed_starts > 2 * _runtime.allotted_cores():
                raise McsimError(f"Worker processes cannot start: {worker.started.exception()}")
        held = [worker.memory() for worker in self.workers]
        self._largest = max(self._largest, _BYTES_OF_A_WORKER + working_memory, *held)
        room = (_runtime.available_memory() + sum(held)) // self._largest
        limit = max(1, min(_runtime.allotted_cores(), room))
        for worker in [each for each in self.workers if each not in busy]:
            if len(self.workers) > limit:
                self.discard(worker)
        while len(self.workers) < min(wanted, limit):
            self.workers.append(Worker.take_idle() or Worker(with_jax))

    def discard(self, worker: Worker) -> None:
        """Kill a worker. The next `resize` replaces it."""
        self.workers.remove(worker)
        worker.kill()

    def release(self, busy: Sequence[Worker], stopped: bool) -> None:
        """The run is over."""
        for worker in self.workers:
            if stopped or worker in busy:
                worker.kill()
            else:
                worker.keep_idle()
        self.workers.clear()
