"""Pieces of a study that other processes or machines compute into its folder."""

import dataclasses
import itertools
import json
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

from mcsim.engine.jax_settings import standard_numbers
from mcsim.engine.jobs import Job
from mcsim.model import FolderError
from mcsim.store.files import write_text
from mcsim.store.folder import RunFolder
from mcsim.store.manifest import Manifest
from mcsim.store.revisions import manifests
from mcsim.store.rows import RowStore
from mcsim.study.computing import compute
from mcsim.study.options import Options
from mcsim.study.plan import plan_of_series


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
    """One task a job, or several if a job has more replications than a task may take.

    Jobs for scattered gaps of the same series are one task, which passes over what is stored.
    """
    spans: list[Task] = []
    latest: dict[str, int] = {}
    for job in sorted(jobs, key=lambda job: job.replications.start):
        series = tuple(fit.series for fit in job.fits)
        at = latest.get(series[0], -1)
        if at >= 0 and spans[at].series == series and all(latest[key] == at for key in series):
            spans[at] = Task(series, range(spans[at].replications.start, job.replications.stop))
        else:
            latest |= dict.fromkeys(series, len(spans))
            spans.append(Task(series, job.replications))
    return [
        Task(span.series, span.replications[start : start + size])
        for span in spans
        for size in [replications_per_task or len(span.replications)]
        for start in range(0, len(span.replications), size)
    ]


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
    # Another study may have become the folder's current one while this task was queued.
    manifest = next(each for each in manifests(folder) if set(task.series) <= each.series.keys())
    options = dataclasses.replace(
        options, replications=len(task.replications), until=None, recompute=()
    )
    plan = plan_of_series(manifest, task.series, options)
    pairs = zip(plan.manifest.cells, task.series, strict=True)
    stored = {cell.series[0]: manifest.series[key] for cell, key in pairs}
    if any(plan.manifest.series[key].computation != x.computation for key, x in stored.items()):
        raise FolderError(
            "This worker's code or JAX version is not the one that started the study."
        )
    plan = plan.with_series(stored)
    rows = folder.rows(plan.manifest, task.replications)
    jobs = plan.jobs(dict.fromkeys(task.series, task.replications), rows)
    compute(jobs, rows, options, task.name(manifest))
    rows.tidy()
