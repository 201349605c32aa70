"""Hand a study's tasks to one of Hydra's launchers."""

import contextlib
import dataclasses
import functools
import logging
import os
import sys
import tempfile
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from hydra._internal.callbacks import Callbacks
from hydra.core.hydra_config import HydraConfig
from hydra.core.plugins import Plugins
from hydra.core.utils import JobStatus
from hydra.types import HydraContext, RunMode
from omegaconf import DictConfig

from mcsim import _runtime
from mcsim.cli.composition import Composed
from mcsim.cli.local_tasks import LocalTasks
from mcsim.engine.jobs import Job
from mcsim.model import McsimError
from mcsim.model.coercion import Count, coerce
from mcsim.store.folder import RunFolder
from mcsim.store.rows import Rows
from mcsim.study.execution import Launcher
from mcsim.study.options import Options
from mcsim.study.tasks import Task, run_task, split_into_tasks

_MOST_NAMED_TASKS = 10
_QUIET = ("hydra/job_logging=none", "hydra/hydra_logging=none", "hydra.output_subdir=null")
_log = logging.getLogger("mcsim")


def launcher_of(composed: Composed, options: Options) -> Launcher | None:
    """None for Hydra's basic launcher, whose jobs run best here, sharing their programs."""
    size = coerce(
        "replications_per_task", composed.points[0].config["replications_per_task"], Count | None
    )
    if composed.with_hydra.hydra.launcher._target_.endswith("BasicLauncher"):
        return None

    def launch(jobs: Sequence[Job], folder: RunFolder, rows: Rows) -> None:
        tasks = split_into_tasks(jobs, size)
        (folder.path / "tasks").mkdir(exist_ok=True)
        logs = Path(tempfile.mkdtemp(prefix="launch-", dir=folder.path / "tasks")).absolute()
        _log.info("Launching %d task(s), with logs in %s.", len(tasks), logs)
        reasons = _launch(composed, tasks, RunFolder(folder.path.absolute()), options, logs)
        manifest = folder.manifest()
        rows.read(manifest.widths())
        failed = [
            f"\n  task {number} ({task.name(manifest)})"
            + (f": {reasons[number]}" if number in reasons else "")
            for number, task in enumerate(tasks)
            if not task.is_done(rows)
        ]
        if failed:
            cause = f"\nThe launcher said: {reasons[None]}" if None in reasons else ""
            raise McsimError(
                f"{len(failed)} of {len(tasks)} task(s) did not finish:"
                f"{''.join(failed[:_MOST_NAMED_TASKS])}{cause}\n"
                f"The others are kept. {options.how_to_resume}"
            )

    return launch


def _launch(
    composed: Composed, tasks: Sequence[Task], folder: RunFolder, options: Options, logs: Path
) -> dict[int | None, str]:
    """Run the tasks. Returns why each failed, and under None why the launcher did."""
    overrides = [
        *composed.with_hydra.hydra.overrides.hydra,
        *composed.with_hydra.hydra.overrides.task,
        *_QUIET,
    ]
    escaped = str(logs).replace("\\", "\\\\").replace("'", "\\'")
    config = composed.loader.load_configuration(
        "_mcsim", [*overrides, f"hydra.sweep.dir='{escaped}'"], RunMode.MULTIRUN, from_shell=False
    )
    local = None
    if workers := config.hydra.launcher.get("n_jobs"):  # joblib's workers share this machine
        allotted = _runtime.allotted_cores()
        workers = min(max(1, allotted + 1 + workers) if workers < 0 else workers, len(tasks))
        config.hydra.launcher.n_jobs = workers
        local = LocalTasks(os.getpid(), max(1, allotted // workers), logs / "stop")
    HydraConfig.instance().set_config(config)
    options = dataclasses.replace(options, until=None, summary={})
    work = functools.partial(_work, tasks, folder, options, list(sys.path), local)
    try:
        launcher = Plugins.instance().instantiate_launcher(
            hydra_context=HydraContext(composed.loader, Callbacks(config)),
            task_function=work,
            config=config,
        )
        with local.supervised() if local else _supervision(config.hydra.launcher):
            results = launcher.launch(
                [[f"+task={number}"] for number in range(len(tasks))], initial_job_idx=0
            )
    except Exception as error:  # launchers have errors of their own for a task that was killed
        return {None: _gist(error)}
    return {
        number: _gist(result._return_value)
        for number, result in enumerate(results)
        if result.status == JobStatus.FAILED
    }


def _work(
    tasks: Sequence[Task],
    folder: RunFolder,
    options: Options,
    import_paths: list[str],
    local: LocalTasks | None,
    config: DictConfig,
) -> None:
    sys.path += [path for path in import_paths if path not in sys.path]
    with local.obeyed() if local else contextlib.nullcontext():
        run_task(tasks[config.task], folder, options)


def _gist(error: Any) -> str:
    text = " ".join(str(error).split())[:300]
    return text if isinstance(error, McsimError) else f"{type(error).__name__}: {text}"


def _supervision(launcher: DictConfig) -> contextlib.AbstractContextManager[None]:
    if not launcher._target_.endswith("SlurmLauncher"):
        return contextlib.nullcontext()
    from mcsim.cli import slurm  # submitit is optional

    return slurm.waiting_for_every_task(launcher.submitit_folder)
