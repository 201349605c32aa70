"""Pieces of a study that other processes or machines compute into its folder."""

import dataclasses
import itertools
import json
import warnings
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

from mcsim.engine.devices import confined_to
from mcsim.engine.jax_settings import standard_numbers
from mcsim.engine.jobs import Job
from mcsim.model import FolderError
from mcsim.model.settings.rebuilding import rebuild
from mcsim.store.files import write_text
from mcsim.store.folder import RunFolder
from mcsim.store.manifest import Manifest
from mcsim.store.rows import RowStore
from mcsim.study.execution import compute
from mcsim.study.options import Options
from mcsim.study.plan import make_plan
from mcsim.study.sweep import Cell


@dataclass(frozen=True)
class Task:
    """A range of replications of series that share a design."""

    series: tuple[str, ...]
    replications: range

    def is_done(self, rows: RowStore) -> bool:
        """Whether all its rows are there."""
        return not any(rows.missing(key, self.replications) for key in self.series)

    def name(self, manifest: Manifest) -> str:
        """Its cell and replications in words, and its estimators if the cell has others too."""
        labels = [f"{name}={label}" for name, label in manifest.labels_of(self.series[0]).items()]
        if not set(manifest.beside(self.series[0])) <= set(self.series):
            labels += dict.fromkeys(manifest.series[key].name for key in self.series)
        return ", ".join([*labels, f"replications {self.replications[0]}-{self.replications[-1]}"])


def split_into_tasks(jobs: Sequence[Job], replications_per_task: int | None) -> list[Task]:
    """One task a job, or several if a job has more replications than a task may take."""
    tasks = []
    for job in jobs:
        size, series = (
            replications_per_task or len(job.replications),
            [fit.series for fit in job.fits],
        )
        for start in range(0, len(job.replications), size):
            tasks.append(Task(tuple(series), job.replications[start : start + size]))
    return tasks


def write_tasks(path: Path, tasks: Sequence[Task]) -> None:
    """Write a line for each task, so that no job has to carry them all."""
    lines = (json.dumps([t.series, t.replications.start, t.replications.stop]) for t in tasks)
    write_text(path, "\n".join(lines))


def read_task(path: Path, number: int) -> Task:
    """Read one task from such a file."""
    with path.open(encoding="utf-8") as lines:
        series, start, stop = json.loads(next(itertools.islice(lines, number, None)))
    return Task(tuple(series), range(start, stop))


@standard_numbers()
def run_task(task: Task, folder: RunFolder, options: Options) -> None:
    """Rebuild a task from the manifest and write its checkpoints, which no other task writes."""
    with confined_to(options.device):
        _run(task, folder, options)


def _run(task: Task, folder: RunFolder, options: Options) -> None:
    manifest, cells = folder.manifest(), []
    for key in task.series:
        series = manifest.series[key]
        design, estimator = (
            rebuild(manifest.components[part]) for part in (series.design, series.estimator)
        )
        scorer = rebuild(manifest.components[series.scorer]) if series.scorer else None
        cells.append(Cell(design, {series.name: estimator}, scorer, series.seed, {"series": key}))
    options = dataclasses.replace(
        options, replications=len(task.replications), until=None, recompute=()
    )
    with warnings.catch_warnings(action="ignore"):  # the launching process has given them
        plan = make_plan(cells, options, {})
    names = {cell.series[0]: cell.labels["series"] for cell in plan.manifest.cells}
    plan = plan.renamed(names)
    here = plan.manifest.series
    if any(here[key].computation != manifest.series[key].computation for key in task.series):
        raise FolderError(
            "This worker's code or JAX version is not the one that started the study."
        )
    rows = folder.rows(plan.manifest, task.replications)
    jobs = plan.jobs(dict.fromkeys(task.series, task.replications), rows)
    compute(jobs, rows, options, task.name(manifest))
    rows.tidy()
