"""Compute what a study still lacks, and leave it as one cube."""

import dataclasses
from collections.abc import Callable, Sequence
from functools import partial
from typing import Protocol

import xarray as xr

from mcsim.analysis.summary import summarize
from mcsim.engine.jax_settings import standard_numbers
from mcsim.engine.jobs import Job
from mcsim.model import SettingError
from mcsim.model.errors import unknown
from mcsim.store import cube, revisions
from mcsim.store.files import WriteError
from mcsim.store.folder import RunFolder
from mcsim.store.labels import check_storable
from mcsim.store.manifest import CellRecord, Manifest
from mcsim.store.rows import RowStore
from mcsim.study import provenance
from mcsim.study.checks import findings
from mcsim.study.checks.early_fits import keep, try_out
from mcsim.study.checks.memory import most_replications
from mcsim.study.checks.mistakes import with_warnings
from mcsim.study.computing import compute
from mcsim.study.handover import rerun
from mcsim.study.handover.record import Command, Recorder
from mcsim.study.plan import Plan
from mcsim.study.resume.reuse import claim
from mcsim.study.search.precision import run_to_precision


class Launcher(Protocol):
    """Computes jobs elsewhere."""

    def withdraw(self, folder: RunFolder) -> None:
        """End any tasks that an earlier command has left running."""

    def adopt(self, folder: RunFolder) -> None:
        """Wait for them instead."""

    def launch(self, jobs: Sequence[Job], folder: RunFolder, rows: RowStore) -> None:
        """Leave their checkpoints in the folder, and read those into `rows`."""


@standard_numbers()
def execute(
    plan: Plan,
    folder: RunFolder | None,
    launcher: Launcher | None = None,
    command: Command | None = None,
) -> xr.Dataset:
    """Run a study, and return its draws. With a folder, compute only what that lacks."""
    options, folder = plan.options, rerun.divert(plan, folder)
    if not plan.has_python:
        _check_summary_settings(plan, RowStore())
    if folder is None:
        rows = RowStore()
        plan, early, most = _tried_out(plan, rows, is_stored=False)
        return _complete(plan, rows, early, most, None)[0]
    check_storable(plan.manifest)
    folder.check_ownership()
    with folder.locked():
        try:
            if launcher and (options.overwrite or options.recompute):
                launcher.withdraw(folder)
            elif launcher:
                launcher.adopt(folder)
            return _as_revision(plan, folder, launcher, command)
        except WriteError as error:
            advice = f"Earlier results are whole. Put that right. {options.how_to_resume}"
            raise WriteError(f"{error} {advice}") from error
        except KeyboardInterrupt as stop:
            stop.add_note(f"Finished work is kept in {folder.path}. {options.how_to_resume}")
            raise


def _as_revision(
    plan: Plan, folder: RunFolder, launcher: Launcher | None, command: Command | None
) -> xr.Dataset:
    recorder, options = Recorder(folder, plan.manifest, command), plan.options
    if options.overwrite:
        revisions.clear(folder)
    stored = list(revisions.manifests(folder))
    plan, rows = claim(plan, folder, stored)
    plan, early, most = _tried_out(plan, rows, is_stored=True)
    begun = revisions.begin(folder, plan.manifest, stored)
    begun = recorder.start(begun)
    folder.write_manifest(begun)
    reused = rows.size()
    launch = partial(launcher.launch, folder=folder, rows=rows) if launcher else None
    try:
        draws, manifest, size = _complete(plan, rows, early, most, launch)
    except KeyboardInterrupt:
        folder.write_manifest(recorder.finish(begun, rows.size() - reused))
        raise
    # The code of the user's own measures may have changed, which no attribute would show.
    if size > reused or options.summary.get("measures") or not folder.has_cubes_of(draws):
        folder.discard_comparison()  # it described the earlier draws
        folder.write_cube(folder.draws_file, draws)
        folder.write_cube(folder.summary_file, summarize(draws, **options.summary))
    manifest = dataclasses.replace(
        manifest, revision=begun.revision, runs=begun.runs, earlier_seconds=begun.earlier_seconds
    )
    folder.write_manifest(recorder.finish(manifest, size - reused))
    return draws


def _tried_out(plan: Plan, rows: RowStore, is_stored: bool) -> tuple[Plan, RowStore, int]:
    """The checked plan, the first fits of its Python code, and the replications that fit in memory.

    Only those fits show what a Python estimator reports.
    """
    manifest, early = plan.manifest, RowStore()
    if plan.has_python:
        early = try_out(plan, rows)
        _check_summary_settings(plan, early)
        if is_stored:
            check_storable(manifest, early)
        attributes = with_warnings(manifest.attributes, findings.unmatched(plan, early))
        manifest = dataclasses.replace(manifest, attributes=attributes)
    most = most_replications(manifest, plan.options, early, rows.bytes_held())
    return dataclasses.replace(plan, manifest=manifest), early, most


def _complete(
    plan: Plan,
    rows: RowStore,
    early: RowStore,
    most: int,
    launch: Callable[[Sequence[Job]], None] | None,
) -> tuple[xr.Dataset, Manifest, int]:
    """The draws, their manifest, and the number of rows that the store had at the end."""
    manifest, options, found = plan.manifest, plan.options, list[str]()
    tried = keep(plan, early, rows)

    def fill(cells: Sequence[CellRecord]) -> None:
        nonlocal tried
        jobs = plan.jobs(plan.wanted(cells), rows)
        if launch and jobs:
            launch(jobs)
        else:
            compute(jobs, rows, options, manifest.attributes.get("experiment", "mcsim"), tried)
        tried = 0

    if options.until is None:
        fill(manifest.cells)
    else:
        cells, found = run_to_precision(plan, options.until, rows, fill, most)
        manifest = dataclasses.replace(manifest, cells=cells)
    rows.tidy()
    size = rows.size()
    rows.keep_only(manifest.wanted())
    draws = cube.assemble(manifest, rows)
    found += [*findings.never_reported(plan, rows, draws), *findings.warned(plan, rows, draws)]
    found += [*findings.invalid_samples(plan, rows), *findings.unshared_samples(plan, rows)]
    rows.release()
    attributes = with_warnings(manifest.attributes, found)
    attributes = attributes | provenance.of_machines(rows.machines(), launch is not None)
    draws.attrs |= attributes
    return draws, dataclasses.replace(manifest, attributes=attributes), size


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
