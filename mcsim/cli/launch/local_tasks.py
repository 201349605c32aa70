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

_SEAT = "_MCSIM_SEAT"
_SECONDS_TO_SAVE = 1.0
_SECONDS_BETWEEN_LOOKS = 0.05


@dataclass(frozen=True)
class LocalTasks:
    """Tasks in children of the process `parent`, which share its cores and its GPUs.

    Attributes:
        gpus: That of each worker in turn.
        seats: A folder in which each worker takes the next number.
    """

    parent: int
    cores_each: int
    stop_file: Path
    gpus: tuple[str, ...]
    seats: Path

    @classmethod
    def of(cls, workers: int, device: str, logs: Path, seats: Path) -> "LocalTasks":
        """For so many busy workers of this process."""
        found = visible_gpus() if device != "cpu" else []
        gpus = tuple(itertools.islice(itertools.cycle(found), max(workers, len(found))))
        return cls(os.getpid(), max(1, allotted_cores() // workers), logs / "stop", gpus, seats)

    def supervised(self) -> contextlib.AbstractContextManager[None]:
        """For the command, while it waits."""

        def stop(number: int, frame: Any) -> None:
            if not self.stop_file.exists():
                with contextlib.suppress(OSError):
                    self.stop_file.touch()
                time.sleep(_SECONDS_TO_SAVE)
            raise stop_for(number)

        return handled_by(stop)

    @contextlib.contextmanager
    def obeyed(self) -> Iterator[None]:
        """For a task, while it runs."""
        if os.getpid() == self.parent:  # with one job, joblib starts no process
            yield
            return
        _become_a_worker(self.parent)
        if self.gpus and _SEAT not in os.environ:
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
        for seat in itertools.count():
            with contextlib.suppress(FileExistsError):
                (self.seats / f"worker-{seat}").touch(exist_ok=False)
                break
        os.environ[_SEAT] = str(seat)
        os.environ["CUDA_VISIBLE_DEVICES"] = gpu = self.gpus[seat % len(self.gpus)]
        if (sharing := self.gpus.count(gpu)) > 1:
            os.environ.setdefault("XLA_PYTHON_CLIENT_MEM_FRACTION", f"{0.75 / sharing:.3f}")


@cache
def _become_a_worker(parent: int) -> None:
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    die_with(parent)
