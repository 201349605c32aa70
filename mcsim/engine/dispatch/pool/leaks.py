"""Notice in a worker that the user's code leaks, so that a fresh worker can take its place."""

import errno
import threading
import time
from typing import NamedTuple

import psutil

from mcsim import _runtime

_SECONDS_BETWEEN_LOOKS = 0.05
_LEAST_BYTES, _MOST_BYTES = 32 * 2**20, 2 * 2**30  # of growth that counts as a leak
_LEAST_HANDLES = 16
_NONE_LEFT = (errno.ENOMEM, errno.EMFILE, errno.ENFILE, errno.EAGAIN)


class WorkerLeaked(Exception):
    """The worker is to be replaced, and its task given to another."""


class _Use(NamedTuple):
    memory: int
    handles: int  # open files and threads


class LeakWatch:
    """Compares what the process holds with what it held after its first replication."""

    def __init__(self) -> None:
        self.has_leaked = False
        self._first: _Use | None = None
        self._looked = 0.0

    def after_replication(self) -> None:
        """A leak is best found early: a library in C may crash when memory runs out."""
        if time.monotonic() - self._looked < _SECONDS_BETWEEN_LOOKS:
            return
        self._looked, now = time.monotonic(), _use()
        if now is None:
            self.has_leaked = True
            return
        self._first = self._first or now
        if (grown := now.memory - self._first.memory) > _LEAST_BYTES:
            self.has_leaked |= grown > min(_runtime.available_memory() // 2, _MOST_BYTES)

    def is_cause_of(self, error: BaseException) -> bool:
        """Whether a call ran out of something that earlier calls have kept."""
        if self._first is None or not is_exhaustion(error):
            return False
        now = _use()
        self.has_leaked |= (
            now is None
            or now.memory - self._first.memory > _LEAST_BYTES
            or now.handles - self._first.handles > _LEAST_HANDLES
        )
        return self.has_leaked


def is_exhaustion(error: BaseException) -> bool:
    """Whether an error says that memory, files or threads have run out."""
    if isinstance(error, OSError):
        return error.errno in _NONE_LEFT
    return isinstance(error, MemoryError) or "can't start new thread" in str(error)


def _use() -> _Use | None:
    """None if too little is left even to look."""
    try:
        process = psutil.Process()
        memory = process.memory_info()
        files = process.num_fds() if psutil.POSIX else process.num_handles()
    except (OSError, MemoryError):
        return None
    held = memory.vms if _runtime.address_limit() else memory.rss
    return _Use(held, files + threading.active_count())
