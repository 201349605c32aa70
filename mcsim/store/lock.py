"""One writer for a run folder, also on file systems that have no `flock`."""

import contextlib
import logging
import os
import time
from collections.abc import Callable, Iterator
from pathlib import Path

import filelock

from mcsim.model import FolderError

_SECONDS_OF_SILENCE = 30.0  # after which a holder on another machine counts as dead
_SECONDS_BETWEEN_TOUCHES = 0.5

_log = logging.getLogger("mcsim")


@contextlib.contextmanager
def hold(folder: Path) -> Iterator[Callable[[], None]]:
    """Hold a folder. Yields a function that raises if another process has since taken it over."""
    lease = filelock.SoftFileLease(
        folder.absolute() / ".lock",
        lease_duration=_SECONDS_OF_SILENCE,
        heartbeat_interval=_SECONDS_BETWEEN_TOUCHES,
        thread_local=False,
    )

    def check() -> None:
        if (owner := lease.owner) is None or owner.token != lease.token:
            raise FolderError(
                f"This run no longer holds {folder}: another process has taken it over, or it was "
                "removed. Nothing more is written there."
            )

    _acquire(lease, folder)
    try:
        yield check
    finally:
        lease.release()


def _acquire(lease: filelock.SoftFileLease, folder: Path) -> None:
    """Wait for a silent holder's lease to expire, but refuse as soon as one shows life."""
    marker, started = Path(lease.lock_file), time.monotonic()
    touches: list[float] = []
    while len(set(touches)) < 2:
        with contextlib.suppress(FileNotFoundError), marker.open("rb") as file:
            status = os.fstat(file.fileno())  # NFS answers a plain stat from its cache
            touches.append(status.st_mtime)
            # A kill or a full disk can leave an empty marker, which filelock never takes over.
            if not status.st_size and time.monotonic() - started > _SECONDS_OF_SILENCE:
                lease.force_break()
        with contextlib.suppress(filelock.Timeout):
            lease.acquire(timeout=2 * _SECONDS_BETWEEN_TOUCHES)
            return
        if touches[1:] == touches[:1]:  # the second look has found it as silent as the first
            _log.info("Waiting to see whether the run in %s is alive.", folder)
    who = f" (process {owner.pid} on {owner.hostname})" if (owner := lease.owner) else ""
    raise FolderError(
        f"Another process is running a study in {folder}{who}. "
        "Wait for it, or choose another `out`."
    )
