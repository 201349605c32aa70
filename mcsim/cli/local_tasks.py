"""Make joblib's workers stop with the command, and save what they have first.

Joblib kills all its workers as soon as one ends or its caller is interrupted. So the command asks
through a file, gives them a moment, and only then lets the interrupt through.
"""

import contextlib
import os
import signal
import threading
import time
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cache
from pathlib import Path
from typing import Any

from mcsim.engine.pool.inside import die_with
from mcsim.engine.signals import Stopped, handled_by

_SECONDS_TO_SAVE = 1.0
_SECONDS_BETWEEN_LOOKS = 0.05


@dataclass(frozen=True)
class LocalTasks:
    """Tasks in children of the process `parent`, which share its cores."""

    parent: int
    cores_each: int
    stop_file: Path

    def supervised(self) -> contextlib.AbstractContextManager[None]:
        """For the command, while it waits."""

        def stop(number: int, frame: Any) -> None:
            if not self.stop_file.exists():
                with contextlib.suppress(OSError):
                    self.stop_file.touch()
                time.sleep(_SECONDS_TO_SAVE)
            raise Stopped(number)

        return handled_by(stop)

    @contextlib.contextmanager
    def obeyed(self) -> Iterator[None]:
        """For a task, while it runs."""
        if os.getpid() == self.parent:  # with one job, joblib starts no process
            yield
            return
        _become_a_worker(self.parent)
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
        except Stopped:
            time.sleep(2 * _SECONDS_TO_SAVE)  # until the others have saved too
            raise
        finally:
            finished.set()


@cache
def _become_a_worker(parent: int) -> None:
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    die_with(parent)
