"""A run folder's jobs in SLURM's queue.

The queue alone says whether a task may still run. Accounting lags, loses an array's task that is
cancelled while pending, and is missing on some clusters.
"""

import getpass
import logging
import os
import re
import subprocess
import time
from collections import Counter
from collections.abc import Callable
from pathlib import Path

from mcsim.model import McsimError
from mcsim.model.hashes import digest

_ENDED = (
    *("COMPLETED", "CANCELLED", "FAILED", "TIMEOUT", "NODE_FAIL", "PREEMPTED"),
    *("BOOT_FAIL", "DEADLINE", "OUT_OF_MEMORY", "REVOKED"),
)
_ORDINARY = {"", "None", "Priority", "Resources", "JobArrayTaskLimit"}  # reasons to be pending
_USUAL_ARRAY_SIZE = 1001
_SECONDS_BETWEEN_LOOKS = 1.0, 30.0  # at first, and at most
_SECONDS_FOR_AN_ANSWER = 120
_MOST_SILENCES = 60  # in a row, which is about half an hour
_log = logging.getLogger("mcsim")


class QueueError(McsimError):
    """SLURM does not answer."""


class Queue:
    """Knows its jobs by `mark`, which is in the path of their scripts and so outlives a command."""

    def __init__(self, run_folder: Path, cluster: str | None = None) -> None:
        self.mark = f"mcsim-{digest(str(run_folder.resolve()))}"
        self.submitted: set[str] = set()  # for sites whose sbatch copies the script
        self.last_states: dict[str, str] = {}
        self._obstacles: set[str] = set()
        self._cluster = [f"--clusters={cluster}"] if cluster else []

    def _ask(self, program: str, *arguments: str) -> str:
        # Variables such as SQUEUE_PARTITION would hide jobs.
        environment = {
            k: v for k, v in os.environ.items() if not k.startswith(("SQUEUE_", "SCANCEL_"))
        }
        try:
            return subprocess.run(
                [program, *self._cluster, *arguments],
                capture_output=True,
                check=True,
                env=environment,
                errors="replace",
                timeout=_SECONDS_FOR_AN_ANSWER,
            ).stdout
        except (OSError, subprocess.SubprocessError) as error:
            said = str(getattr(error, "stderr", None) or error).strip()
            raise QueueError(f"SLURM's {program} failed: {said}") from error

    def largest_array(self) -> int:
        """The most tasks that one submission may have."""
        try:
            config = self._ask("scontrol", "show", "config")
        except QueueError:
            return _USUAL_ARRAY_SIZE
        limits = re.findall(r"(?:MaxArraySize|max_array_tasks)\s*=\s*(\d+)", config)
        return max(1, min(map(int, limits), default=_USUAL_ARRAY_SIZE))

    def alive(self) -> dict[str, str]:
        """The state of each task that may still run. A suspended or requeued one is among them."""
        options = "--noheader --all --array --states=all --format=%i|%T:%r|%o --user"
        lines = self._ask("squeue", *options.split(), getpass.getuser()).splitlines()
        found = {
            task: state.partition(":")[::2]
            for task, state, script in (line.split("|", 2) for line in lines if line.count("|") > 1)
            if self.mark in script or _array_of(task) in self.submitted
        }
        states = {task: state for task, (state, _) in found.items()}
        self.last_states |= states
        self._obstacles = {why for state, why in found.values() if state == "PENDING"} - _ORDINARY
        return {task: state for task, state in states.items() if state not in _ENDED}

    def wait(self, check: Callable[[], None]) -> None:
        """Until no task is alive. `check` may raise to stop."""
        pause, silences, shown = _SECONDS_BETWEEN_LOOKS[0], 0, ""
        while True:
            try:
                counts, silences = Counter(self.alive().values()), 0
                if not counts:
                    return
                news = ", ".join(f"{n} {state.lower()}" for state, n in sorted(counts.items()))
                if self._obstacles:
                    news += f"; SLURM's reason is {', '.join(sorted(self._obstacles))}"
            except QueueError as error:
                silences, news = silences + 1, f"{error}; still waiting"
                if silences > _MOST_SILENCES:
                    raise
            if news != shown:
                _log.info("Tasks: %s.", shown := news)
            deadline = time.monotonic() + pause
            while time.monotonic() < deadline:
                check()
                time.sleep(min(pause, 0.1))
            pause = min(1.1 * pause, _SECONDS_BETWEEN_LOOKS[1])

    def cancel(self) -> None:
        """All that are alive."""
        if tasks := self.alive():
            self._ask("scancel", *sorted(set(map(_array_of, tasks))))
            _log.info("Cancelled %d task(s) on SLURM.", len(tasks))


def _array_of(task: str) -> str:
    return task.partition("_")[0]
