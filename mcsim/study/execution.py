"""Compute what a study still lacks, and leave it as one cube."""

import dataclasses
import logging
import time
from collections.abc import Sequence
from typing import Protocol

import xarray as xr

from mcsim.analysis.summary import summarize
from mcsim.engine.devices import devices_to_use
from mcsim.engine.dispatch.runner import Runner
from mcsim.engine.dispatch.signals import stop_requests
from mcsim.engine.jax_settings import standard_numbers
from mcsim.engine.jobs import Job
from mcsim.model import SettingError
from mcsim.model.errors import unknown
from mcsim.store import cube
from mcsim.store.files import WriteError
from mcsim.store.folder import RunFolder
from mcsim.store.labels import check_storable
from mcsim.store.manifest import CellRecord
from mcsim.store.rows import RowStore
from mcsim.study import provenance
from mcsim.study.checks import findings
from mcsim.study.checks.early_fits import keep, try_out
from mcsim.study.checks.memory import most_replications
from mcsim.study.checks.mistakes import with_warnings
from mcsim.study.options import Options
from mcsim.study.plan import Plan
from mcsim.study.progress import show_progress
from mcsim.study.resume.reuse import claim
from mcsim.study.search.precision import run_to_precision

_SECONDS_BETWEEN_CHECKPOINTS = 2.0
_log = logging.getLogger("mcsim")


class Launcher(Protocol):
    """Computes jobs elsewhere."""

    def withdraw(self, folder: RunFolder) -> None:
        """End any tasks that an earlier command has left running."""

    def adopt(self, folder: RunFolder) -> None:
        """Wait for them instead."""

    def launch(self, jobs: Sequence[Job], folder: RunFolder, rows: RowStore) -> None:
        """Leave their checkpoints in the folder, and read those into `rows`."""


@standard_numbers()
def execute(plan: Plan, folder: RunFolder | None, launcher: Launcher | None = None) -> xr.Dataset:
    """Run or resume a study, and return its draws."""
    options = plan.options
    if not plan.has_python:
        _check_summary_settings(plan, RowStore())
    if folder is None:
        return _complete(plan, RowStore(), None, None)
    check_storable(plan.manifest)
    folder.check_ownership()
    with folder.locked():
        if launcher and (options.overwrite or options.recompute):
            launcher.withdraw(folder)
        plan, rows = claim(plan, folder)
        if rows.reach() and options.progress:
            _log.info("Resuming from the checkpoints in %s.", folder.path)
        try:
            if launcher:
                launcher.adopt(folder)
                rows.read(plan.manifest.widths())
            return _complete(plan, rows, folder, launcher)
        except WriteError as error:
            advice = f"Earlier results are whole. Put that right. {options.how_to_resume}"
            raise WriteError(f"{error} {advice}") from error
        except KeyboardInterrupt as stop:
            stop.add_note(f"Finished work is kept in {folder.path}. {options.how_to_resume}")
            raise


def _complete(
    plan: Plan, rows: RowStore, folder: RunFolder | None, launcher: Launcher | None
) -> xr.Dataset:
    manifest, options, tried, found = plan.manifest, plan.options, 0, list[str]()

    def fill(cells: Sequence[CellRecord]) -> None:
        nonlocal tried
        jobs = plan.jobs(plan.wanted(cells), rows)
        if launcher and folder and jobs:
            launcher.launch(jobs, folder, rows)
        else:
            compute(jobs, rows, options, manifest.attributes.get("experiment", "mcsim"), tried)
        tried = 0

    if plan.has_python:
        # Only now is it known what they report.
        early = try_out(plan, rows)
        _check_summary_settings(plan, early)
        if folder:
            check_storable(manifest, early)
        attributes = with_warnings(manifest.attributes, findings.unmatched(plan, early))
        manifest = dataclasses.replace(manifest, attributes=attributes)
        most = most_replications(manifest, options, early, rows.bytes_held())
        tried = keep(plan, early, rows)
    else:
        most = most_replications(manifest, options, held=rows.bytes_held())
    if options.until is None:
        fill(manifest.cells)
    else:
        cells, found = run_to_precision(plan, options.until, rows, fill, most)
        manifest = dataclasses.replace(manifest, cells=cells)
    rows.tidy()
    draws = cube.assemble(manifest, rows)
    found += [*findings.never_reported(plan, rows, draws), *findings.warned(plan, rows, draws)]
    found += findings.invalid_samples(plan, rows)
    rows.release()
    attributes = with_warnings(manifest.attributes, found)
    attributes = attributes | provenance.of_machines(rows.machines(), launcher is not None)
    manifest = dataclasses.replace(manifest, attributes=attributes)
    draws.attrs |= attributes
    if folder is None:
        return draws
    # The code of the user's own measures may have changed, which no attribute would show.
    if rows.has_new or options.summary.get("measures") or not folder.has_cubes_of(draws):
        folder.write_cube(folder.draws_file, draws)
        folder.write_cube(folder.summary_file, summarize(draws, **options.summary))
        folder.discard_comparison()  # it described the earlier draws
    folder.write_manifest(manifest)
    return draws


def compute(
    jobs: Sequence[Job], rows: RowStore, options: Options, label: str, done: int = 0
) -> None:
    """Run jobs on this machine, saving as it goes and when it is stopped."""
    total = sum(len(job.fits) * len(job.replications) for job in jobs)
    with stop_requests() as check, show_progress(label, total, options.progress, done) as advance:
        saved, machine = time.monotonic(), provenance.this_machine(options.device)

        def checkpoint() -> None:
            nonlocal saved
            check()
            advance(0)
            if time.monotonic() - saved > _SECONDS_BETWEEN_CHECKPOINTS:
                rows.save()
                saved = time.monotonic()

        runner = Runner(devices_to_use(options.device), options.batch_size, checkpoint)
        try:
            for block in runner.run(jobs):
                rows.add(block, machine)
                advance(len(block.rows))
        finally:
            rows.save()


def empty_summary(plan: Plan, rows: RowStore | None = None) -> xr.Dataset:
    """The variables and labels that the study's summary will have."""
    return summarize(cube.assemble(plan.manifest, rows or RowStore()), **plan.options.summary)


def _check_summary_settings(plan: Plan, rows: RowStore) -> None:
    """A cube that is still empty shows a mistake in these before any time is spent."""
    if not (plan.options.summary or plan.options.until):
        return
    summary = empty_summary(plan, rows)
    if until := plan.options.until:
        if until.measure not in summary:
            raise SettingError(f"No estimator of this study reports {until.measure}.")
        parameters = summary["parameter"].values.tolist()
        if until.parameter not in (None, *parameters):
            raise SettingError(unknown("parameter", until.parameter, parameters))
