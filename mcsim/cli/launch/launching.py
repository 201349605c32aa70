"""Hand a study's tasks to one of Hydra's launchers."""

import contextlib
import dataclasses
import logging
import sys
import time
import traceback
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from hydra.core.hydra_config import HydraConfig
from hydra.core.plugins import Plugins
from hydra.core.utils import JobStatus
from hydra.types import RunMode
from omegaconf import DictConfig

from mcsim import _runtime
from mcsim.cli.config.composition import Composed
from mcsim.cli.config.hydra_internals import context_of
from mcsim.cli.config.hydra_settings import is_basic_launcher
from mcsim.cli.launch import slurm
from mcsim.cli.launch.local_tasks import LocalTasks
from mcsim.engine.jobs import Job
from mcsim.model import McsimError
from mcsim.model.settings.coercion import Count, coerce
from mcsim.store.folder import RunFolder
from mcsim.store.rows import RowStore
from mcsim.study.options import Options
from mcsim.study.tasks import Task, read_task, run_task, split_into_tasks, write_tasks

_MOST_NAMED_TASKS = 10
_SECONDS_FOR_FILES_TO_SHOW = 70  # NFS keeps the listing of a folder for up to a minute
_QUIET = ("hydra/job_logging=none", "hydra/hydra_logging=none", "hydra.output_subdir=null")
_log = logging.getLogger("mcsim")


def own_device(composed: Composed) -> Any:
    """The device of this process. If other processes compute, it leaves the GPUs to them."""
    settings = composed.with_hydra.hydra.launcher
    is_here = is_basic_launcher(settings) or _workers(settings) == 1
    return composed.points[0].config["device"] if is_here else "cpu"


def launcher_of(composed: Composed, options: Options) -> "HydraLauncher | None":
    """None for Hydra's basic launcher, whose jobs run best here, sharing their programs."""
    config = composed.points[0].config
    size = coerce("replications_per_task", config["replications_per_task"], Count | None)
    if is_basic_launcher(composed.with_hydra.hydra.launcher):
        return None
    return HydraLauncher(composed, dataclasses.replace(options, device=config["device"]), size)


def _workers(settings: DictConfig) -> int | None:
    """The number of joblib's workers, or None for another launcher."""
    if not (count := settings.get("n_jobs")):
        return None
    return max(1, _runtime.allotted_cores() + 1 + count) if count < 0 else int(count)


@dataclass(frozen=True)
class _Work:
    """What each of Hydra's jobs calls. It returns why the task failed, or None."""

    tasks_file: Path
    folder: RunFolder
    options: Options
    import_paths: list[str]
    local: LocalTasks | None

    def __call__(self, config: DictConfig) -> str | None:
        sys.path += [path for path in self.import_paths if path not in sys.path]
        try:
            self.folder.check_lock()
            with self.local.in_worker() if self.local else contextlib.nullcontext():
                run_task(read_task(self.tasks_file, config.task), self.folder, self.options)
        except Exception as error:
            if not isinstance(error, McsimError):
                traceback.print_exc()
            return _in_one_line(error)
        return None


class HydraLauncher:
    """A `mcsim.study.execution.Launcher` that runs each task as one of Hydra's jobs."""

    def __init__(self, composed: Composed, options: Options, size: int | None) -> None:
        self._composed, self._options, self._size = composed, options, size
        self._settings = composed.with_hydra.hydra.launcher
        self._is_slurm = self._settings._target_.endswith("SlurmLauncher")
        self._first_logs: Path | None = None

    def withdraw(self, folder: RunFolder) -> None:
        if self._is_slurm:
            slurm.queue_of(folder.path, self._settings).withdraw()

    def adopt(self, folder: RunFolder) -> None:
        if self._is_slurm:
            slurm.queue_of(folder.path, self._settings).adopt()

    def launch(self, jobs: Sequence[Job], folder: RunFolder, rows: RowStore) -> None:
        tasks = split_into_tasks(jobs, self._size)
        write_tasks(tasks_file := folder.new_task_list(), tasks)
        _log.info("Launching %d task(s), with logs in %s.", len(tasks), tasks_file.parent)
        try:
            reasons, cause = self._run(tasks, folder.for_tasks(tasks_file), tasks_file), ""
        except McsimError:
            raise
        except Exception as error:  # launchers have errors of their own for a task that was killed
            reasons, cause = [""] * len(tasks), f"\nThe launcher said: {_in_one_line(error)}"
        manifest, deadline = folder.manifest(), time.monotonic() + _SECONDS_FOR_FILES_TO_SHOW
        while True:
            rows.read(manifest.widths())
            unfinished = [at for at, task in enumerate(tasks) if not task.is_done(rows)]
            if all(reasons[at] is not None for at in unfinished) or time.monotonic() > deadline:
                break
            time.sleep(2)
        if unfinished:
            named = (
                f"\n  task {at} ({tasks[at].name(manifest)})"
                + (f": {reasons[at]}" if reasons[at] else "")
                for at in unfinished[:_MOST_NAMED_TASKS]
            )
            others = "The others are kept. " if len(unfinished) < len(tasks) else ""
            raise McsimError(
                f"{len(unfinished)} of {len(tasks)} task(s) did not finish:"
                f"{''.join(named)}{cause}\n{others}{self._options.how_to_resume}"
            )

    def _run(self, tasks: Sequence[Task], folder: RunFolder, tasks_file: Path) -> list[str | None]:
        """Run the tasks. For each, return why it failed, or None."""
        logs = tasks_file.parent
        config, local = self._config(logs), None
        self._first_logs = self._first_logs or logs
        if workers := _workers(self._settings):
            busy = min(workers, len(tasks))
            # With one job joblib would compute in this process, which has left the GPUs alone.
            config.hydra.launcher.n_jobs = min(workers, max(busy, 2))
            local = LocalTasks.of(busy, self._options.device, logs, self._first_logs)
        HydraConfig.instance().set_config(config)
        options = dataclasses.replace(self._options, until=None, summary={})
        launcher = Plugins.instance().instantiate_launcher(
            hydra_context=context_of(self._composed.loader, config),
            task_function=_Work(tasks_file, folder, options, list(sys.path), local),
            config=config,
        )
        # Each job composes the config again, and so needs the choices of its config groups.
        groups = list(config.hydra.overrides.task)
        overrides = [[*groups, f"+task={number}"] for number in range(len(tasks))]
        if self._is_slurm:
            queue = slurm.queue_of(folder.path, self._settings)
            return list(map(_reason, slurm.run(queue, launcher, config.hydra.launcher, overrides)))
        with local.in_command() if local else contextlib.nullcontext():
            return list(map(_reason, launcher.launch(overrides, initial_job_idx=0)))

    def _config(self, logs: Path) -> DictConfig:
        hydra = self._composed.with_hydra.hydra
        given = hydra.overrides
        escaped = logs.as_posix().replace("'", "\\'")
        overrides = [*given.hydra, *given.task, *_QUIET, f"hydra.sweep.dir='{escaped}'"]
        return self._composed.loader.load_configuration(
            hydra.job.config_name, overrides, RunMode.MULTIRUN, from_shell=False
        )


def _reason(result: Any) -> str | None:
    if isinstance(result, str):
        return result
    return result.return_value if result.status == JobStatus.COMPLETED else "its job failed"


def _in_one_line(error: Exception) -> str:
    text = " ".join(str(error).split())[:300]
    if type(error).__name__ == "UncompletedJobError" and "timed-out" in text:  # submitit's
        return (
            "it was stopped shortly before its time limit. Raise hydra.launcher.timeout_min, "
            "or set replications_per_task."
        )
    return text if isinstance(error, McsimError) else f"{type(error).__name__}: {text}"
