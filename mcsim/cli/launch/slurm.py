"""Submit the jobs of Hydra's SLURM launcher, and wait for them.

The launcher's own `launch` is not used. It makes one array of any size, gives up at a suspended
task, waits without end for a lost one, and leaves them all running when it is stopped.
"""

import contextlib
import getpass
import logging
import math
import os
import re
import subprocess
import time
import warnings
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import Any

from hydra.core.singleton import Singleton
from omegaconf import DictConfig, OmegaConf

from mcsim.engine.dispatch.signals import stop_requests
from mcsim.model import McsimError
from mcsim.model.hashes import digest

_UNPREFIXED = (
    *("timeout_min", "cpus_per_task", "gpus_per_node", "tasks_per_node", "mem_gb", "nodes"),
    *("name", "stderr_to_stdout"),
)
_ENDED = (
    *("COMPLETED", "CANCELLED", "FAILED", "TIMEOUT", "NODE_FAIL", "PREEMPTED"),
    *("BOOT_FAIL", "DEADLINE", "OUT_OF_MEMORY", "REVOKED"),
)
_ORDINARY = {"", "None", "Priority", "Resources", "JobArrayTaskLimit"}  # reasons to be pending
_USUAL_ARRAY_SIZE = 1001
_SECONDS_BETWEEN_LOOKS = 1.0, 30.0  # at first, and at most
_SECONDS_FOR_AN_ANSWER = 120
_MOST_FAILED_QUERIES = 60  # in a row, which is about half an hour
_log = logging.getLogger("mcsim")


class QueueError(McsimError):
    """SLURM does not answer."""


class Queue:
    """A run folder's jobs in SLURM's queue.

    The queue alone says whether a task may still run. Accounting lags, loses an array's task that
    is cancelled while pending, and is missing on some clusters. The jobs are recognised by `mark`
    in the path of their scripts, so a later command finds them too.
    """

    def __init__(self, run_folder: Path, cluster: str | None = None) -> None:
        self.mark = f"mcsim-{digest(str(run_folder.resolve()))}"
        self.submitted: set[str] = set()  # for sites whose sbatch copies the script
        self.last_states: dict[str, str] = {}
        self._pending_reasons: set[str] = set()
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
        self._pending_reasons = {
            why for state, why in found.values() if state == "PENDING"
        } - _ORDINARY
        return {task: state for task, state in states.items() if state not in _ENDED}

    def wait(self, check: Callable[[], None]) -> None:
        """Wait until no task is alive. `check` may raise an exception to stop waiting."""
        pause, failures, shown = _SECONDS_BETWEEN_LOOKS[0], 0, ""
        while True:
            try:
                counts, failures = Counter(self.alive().values()), 0
                if not counts:
                    return
                news = ", ".join(f"{n} {state.lower()}" for state, n in sorted(counts.items()))
                if self._pending_reasons:
                    news += f"; SLURM's reason is {', '.join(sorted(self._pending_reasons))}"
            except QueueError as error:
                failures, news = failures + 1, f"{error}; still waiting"
                if failures > _MOST_FAILED_QUERIES:
                    raise
            if news != shown:
                _log.info("Tasks: %s.", shown := news)
            deadline = time.monotonic() + pause
            while time.monotonic() < deadline:
                check()
                time.sleep(min(pause, 0.1))
            pause = min(1.1 * pause, _SECONDS_BETWEEN_LOOKS[1])

    def cancel(self) -> None:
        """Cancel all tasks that are alive."""
        if tasks := self.alive():
            self._ask("scancel", *sorted(set(map(_array_of, tasks))))
            _log.info("Cancelled %d task(s) on SLURM.", len(tasks))

    @contextlib.contextmanager
    def cancelled_if_stopped(self) -> Iterator[Callable[[], None]]:
        """Cancel the tasks if the block fails. It gets a function that raises after a signal."""
        try:
            with stop_requests() as check:
                yield check
        except BaseException:
            try:
                self.cancel()
            except QueueError as error:
                _log.warning("%s Its tasks may still run, and the same command adopts them.", error)
            raise

    def adopt(self) -> None:
        """Wait for the tasks of a command that was killed, so that none is submitted twice."""
        if tasks := self.alive():
            _log.info("Waiting for %d task(s) that an earlier command has submitted.", len(tasks))
            with self.cancelled_if_stopped() as check:
                self.wait(check)

    def withdraw(self) -> None:
        """Cancel the tasks of an earlier command, and wait until they can write no more."""
        self.cancel()
        self.wait(lambda: None)


def _array_of(task: str) -> str:
    return task.partition("_")[0]


def queue_of(run_folder: Path, launcher: DictConfig) -> Queue:
    """The folder's queue, on the cluster that the launcher's settings name, if they name one."""
    if "%" in str(run_folder.absolute()):
        warnings.warn(
            "SLURM expands the % in this path, so its logs go to another folder.", stacklevel=1
        )
    further = launcher.get("additional_parameters") or {}
    return Queue(run_folder, further.get("clusters") or further.get("cluster"))


def run(
    queue: Queue, launcher: Any, settings: DictConfig, overrides: Sequence[Sequence[str]]
) -> list[Any]:
    """Submit the tasks and wait. Each gives its job's result, or a text that says why not."""
    from submitit.core.utils import FailedJobError  # submitit is optional

    size, jobs = queue.largest_array(), list[Any]()
    executor = _executor(queue, settings, arrays=math.ceil(len(overrides) / size))
    state = Singleton.get_state()
    calls = [(list(own), "hydra.sweep.dir", at, str(at), state) for at, own in enumerate(overrides)]
    with queue.cancelled_if_stopped() as check:
        while len(jobs) < len(calls):
            check()
            array = calls[len(jobs) : len(jobs) + size]
            try:
                jobs += executor.map_array(launcher, *zip(*array, strict=True))
            except FailedJobError as error:
                check()
                # Earlier arrays may have used up a quota.
                if not (jobs and queue.alive()):
                    said = " ".join(dict.fromkeys(filter(None, str(error).splitlines())))
                    raise McsimError(f"SLURM refused the tasks: {said}") from error
                _log.info("SLURM takes no more for now. The rest follow when these have ended.")
                queue.wait(check)
            queue.submitted |= {_array_of(job.job_id) for job in jobs[-1:]}
        queue.wait(check)
    return [_outcome(job, queue.last_states.get(job.job_id)) for job in jobs]


def _executor(queue: Queue, settings: DictConfig, arrays: int) -> Any:
    from submitit import AutoExecutor

    given: Any = OmegaConf.to_container(settings, resolve=True)
    del given["_target_"]
    if given.get("name") == "UNKNOWN_NAME":  # Hydra's, for want of a script
        given["name"] = "mcsim"
    for name in ("tasks_per_node", "nodes"):
        if (given.get(name) or 1) > 1:
            warnings.warn(
                f"hydra.launcher.{name} is taken as 1, or each copy would compute the same "
                "replications. Use cpus_per_task or replications_per_task.",
                stacklevel=1,
            )
            given[name] = 1
    parts = Path(given.pop("submitit_folder")).parts
    fixed = next((at for at, part in enumerate(parts) if "%" in part), len(parts))
    executor = AutoExecutor(
        Path(*parts[:fixed], queue.mark, *parts[fixed:]),
        cluster="slurm",
        **{
            f"slurm_{name}": given.pop(name)
            for name in given.keys() & {"max_num_timeout", "python"}
        },
    )
    given["array_parallelism"] = max(1, given["array_parallelism"] // arrays)
    executor.update_parameters(
        **{name if name in _UNPREFIXED else f"slurm_{name}": x for name, x in given.items()}
    )
    return executor


def _outcome(job: Any, state: str | None) -> Any:
    if not job.paths.result_pickle.exists():
        # The last state that was seen may be from before its end.
        ended = state not in (None, "PENDING", "RUNNING", "SUSPENDED", "COMPLETING")
        logs = f"; see {job.paths.stderr}" if job.paths.stderr.exists() else ""
        return f"SLURM's job {job.job_id} {f'ended as {state}' if ended else 'is gone'}{logs}"
    try:
        return job.results()[0]
    except Exception:
        return f"SLURM's job {job.job_id} failed; see {job.paths.stderr}"
