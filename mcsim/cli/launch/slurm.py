"""Submit the jobs of Hydra's SLURM launcher, and see them out.

Its own `launch` makes one array of any size, gives up at a suspended task, waits without end for a
lost one, and leaves them all running when it is stopped.
"""

import contextlib
import logging
import math
import warnings
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import Any

from hydra.core.singleton import Singleton
from omegaconf import DictConfig, OmegaConf

from mcsim.cli.launch.slurm_queue import Queue, QueueError
from mcsim.engine.dispatch.signals import stop_requests
from mcsim.model import McsimError

_UNPREFIXED = (
    *("timeout_min", "cpus_per_task", "gpus_per_node", "tasks_per_node", "mem_gb", "nodes"),
    *("name", "stderr_to_stdout"),
)
_log = logging.getLogger("mcsim")


def queue_of(run_folder: Path, launcher: DictConfig) -> Queue:
    """On the cluster that the launcher names, if it does."""
    if "%" in str(run_folder.absolute()):
        warnings.warn(
            "SLURM expands the % in this path, so its logs go to another folder.", stacklevel=1
        )
    further = launcher.get("additional_parameters") or {}
    return Queue(run_folder, further.get("clusters") or further.get("cluster"))


@contextlib.contextmanager
def _cancelled_if_stopped(queue: Queue) -> Iterator[Callable[[], None]]:
    try:
        with stop_requests() as check:
            yield check
    except BaseException:
        try:
            queue.cancel()
        except QueueError as error:
            _log.warning("%s Its tasks may still run, and the same command adopts them.", error)
        raise


def adopt(queue: Queue) -> None:
    """Wait for the tasks of a command that was killed, so that none is submitted twice."""
    if tasks := queue.alive():
        _log.info("Waiting for %d task(s) that an earlier command has submitted.", len(tasks))
        with _cancelled_if_stopped(queue) as check:
            queue.wait(check)


def withdraw(queue: Queue) -> None:
    """Cancel such tasks, and wait until they can write no more."""
    queue.cancel()
    queue.wait(lambda: None)


def run(
    queue: Queue, launcher: Any, settings: DictConfig, overrides: Sequence[Sequence[str]]
) -> list[Any]:
    """For each task, what Hydra's job has returned, or words for why there is nothing."""
    from submitit.core.utils import FailedJobError  # submitit is optional

    size, jobs = queue.largest_array(), list[Any]()
    executor = _executor(queue, settings, arrays=math.ceil(len(overrides) / size))
    state = Singleton.get_state()
    calls = [(list(own), "hydra.sweep.dir", at, str(at), state) for at, own in enumerate(overrides)]
    with _cancelled_if_stopped(queue) as check:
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
            queue.submitted |= {job.job_id.partition("_")[0] for job in jobs[-1:]}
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
