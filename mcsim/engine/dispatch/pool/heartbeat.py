"""A few shared bytes in which a worker says which Python call it is in, and since when.

They outlast the worker, so its parent knows which fit to blame for a crash or a hang.
"""

import contextlib
import mmap
import os
import struct
import tempfile
import time
from pathlib import Path
from typing import NamedTuple

_FORMAT = struct.Struct("qqd")


class Step(NamedTuple):
    """One call. `position` is that of the fit in its job, or `SIMULATING`."""

    replication: int
    position: int


SIMULATING = -1


class Heartbeat:
    """The record of one worker. Without a path it is private to this process."""

    def __init__(self, path: str | None = None) -> None:
        self.path = path
        self._bytes: mmap.mmap | bytearray = bytearray(_FORMAT.size)
        if path is not None:
            with Path(path).open("r+b") as file:
                self._bytes = mmap.mmap(file.fileno(), _FORMAT.size)

    @classmethod
    def shared(cls) -> "Heartbeat":
        """Make a record that another process can open by its path."""
        descriptor, path = tempfile.mkstemp(prefix="mcsim-")
        with os.fdopen(descriptor, "wb") as file:
            file.write(bytes(_FORMAT.size))
        return cls(path)

    def unlink(self) -> None:
        """Remove the file. Those who have it open keep their bytes."""
        if self.path is not None:
            with contextlib.suppress(OSError):
                Path(self.path).unlink()

    def close(self) -> None:
        """Keep a copy of the bytes. Windows cannot remove a file that is mapped."""
        shared, self._bytes = self._bytes, bytearray(self._bytes[:])
        if isinstance(shared, mmap.mmap):
            shared.close()
        self.unlink()

    def begin(self, step: Step) -> None:
        """Start the clock of a call."""
        self._bytes[:] = _FORMAT.pack(*step, time.monotonic())

    def end(self) -> None:
        """No call is under way."""
        self._bytes[:] = bytes(_FORMAT.size)

    def read(self) -> tuple[Step, float] | None:
        """The call that is under way, and its seconds so far."""
        seen = bytes(self._bytes)
        replication, position, started = _FORMAT.unpack(seen)
        if not started or seen != bytes(self._bytes):
            return None
        return Step(replication, position), time.monotonic() - started
