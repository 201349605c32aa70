"""Give joblib's workers their share of the machine, and stop them with the command.

Joblib kills all its workers as soon as one ends or its caller is interrupted. So the command asks
through a file, gives them a moment, and only then lets the interrupt through.
"""

import contextlib
import itertools
import os
import signal
import threading
import time
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cache
from pathlib import Path
from typing import Any

from mcsim._runtime import allotted_cores, visible_gpus
from mcsim.engine.dispatch.pool.inside import die_with
from mcsim.engine.dispatch.signals import handled_by, stop_for

_WORKER_NUMBER = "_MCSIM_SEAT"
_SECONDS_TO_SAVE = 1.0
_SECONDS_BETWEEN_LOOKS = 0.05


@dataclass(frozen=True)
class LocalTasks:
    """Tasks in children of the process `parent`, which share its cores and its GPUs.

    Attributes:
        gpus: The GPU of each worker, by the worker's number.
        claims: A folder in which each worker claims the next free number, by creating a file.
    """

    parent: int
    cores_each: int
    stop_file: Path
    gpus: tuple[str, ...]
    claims: Path

    @classmethod
    def of(cls, workers: int, device: str, logs: Path, claims: Path) -> "LocalTasks":
        """Share the machine among this many workers of the current process."""
        found = visible_gpus() if device != "cpu" else []
        gpus = tuple(itertools.islice(itertools.cycle(found), max(workers, len(found))))
        return cls(os.getpid(), max(1, allotted_cores() // workers), logs / "stop", gpus, claims)

    def in_command(self) -> contextlib.AbstractContextManager[None]:
        """While the command waits, a signal first asks the workers to save and stop."""

        def stop(number: int, frame: Any) -> None:
            if not self.stop_file.exists():
                with contextlib.suppress(OSError):
                    self.stop_file.touch()
                time.sleep(_SECONDS_TO_SAVE)
            raise stop_for(number)

        return handled_by(stop)

    @contextlib.contextmanager
    def in_worker(self) -> Iterator[None]:
        """While a task runs, it keeps to its cores and its GPU, and stops when it is asked to."""
        if os.getpid() == self.parent:  # with one job, joblib starts no process
            yield
            return
        _become_a_worker(self.parent)
        if self.gpus and _WORKER_NUMBER not in os.environ:
            self._take_a_gpu()
        os.environ["MCSIM_CORES"] = str(self.cores_each)
        finished = threading.Event()

        def watch() -> None:
            while not finished.wait(_SECONDS_BETWEEN_LOOKS):
                if self.stop_file.exists():
                    # With no handler the task is not computing, and has nothing to save.
                    if signal.getsignal(signal.SIGTERM) != signal.SIG_DFL:
                        signal.raise_signal(signal.SIGTERM)
                    return

        threading.Thread(target=watch, daemon=True).start()
        try:
            yield
        except KeyboardInterrupt:
            time.sleep(2 * _SECONDS_TO_SAVE)  # until the others have saved too
            raise
        finally:
            finished.set()

    def _take_a_gpu(self) -> None:
        for number in itertools.count():
            with contextlib.suppress(FileExistsError):
                (self.claims / f"worker-{number}").touch(exist_ok=False)
                break
        os.environ[_WORKER_NUMBER] = str(number)
        os.environ["CUDA_VISIBLE_DEVICES"] = gpu = self.gpus[number % len(self.gpus)]
        # jaxlib raises if the variable is set under its old name too.
        is_set = "XLA_PYTHON_CLIENT_MEM_FRACTION" in os.environ
        if (sharing := self.gpus.count(gpu)) > 1 and not is_set:
            os.environ.setdefault("XLA_CLIENT_MEM_FRACTION", f"{0.75 / sharing:.3f}")


@cache
def _become_a_worker(parent: int) -> None:
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    die_with(parent)
