"""Wait for SLURM's tasks where submitit would give up too early, or never."""

import contextlib
import getpass
import subprocess
from collections.abc import Iterator
from pathlib import Path

from submitit import SlurmJob
from submitit.slurm.slurm import SlurmInfoWatcher

_SECONDS_BETWEEN_CHECKS = 60


class QueueWatcher(SlurmInfoWatcher):
    """Also ends the tasks that have left the queue.

    Submitit asks only sacct, which keeps no record of an array's task cancelled while pending.
    """

    def __init__(self) -> None:
        super().__init__(_SECONDS_BETWEEN_CHECKS)
        self._seen_arrays: set[str] = set()

    def update(self) -> None:
        super().update()
        command = ["squeue", "--noheader", "--all", "--array", "--format=%i"]
        try:
            listing = subprocess.check_output([*command, "--user", getpass.getuser()], text=True)
        except (OSError, subprocess.CalledProcessError):
            return
        queued = set(listing.split())
        self._seen_arrays |= {_array_of(task) for task in queued}
        for task in self._registered - self._finished - queued:
            # An array that was never listed may be on another cluster.
            if _array_of(task) in self._seen_arrays:
                self._info_dict[task] = {"JobID": task, "State": "CANCELLED"}
                self._finished.add(task)


def _array_of(task: str) -> str:
    return task.partition("_")[0]


@contextlib.contextmanager
def waiting_for_every_task(folder: str) -> Iterator[None]:
    """Submitit raises at the first failed task, while the others may still be running."""
    usual, SlurmJob.watcher = SlurmJob.watcher, QueueWatcher()
    try:
        yield
    except Exception:
        for path in Path(folder.partition("%j")[0]).rglob("*_submitted.pkl"):
            with contextlib.suppress(ValueError):
                SlurmJob(folder, path.name.removesuffix("_submitted.pkl")).wait()
        raise
    finally:
        SlurmJob.watcher = usual
