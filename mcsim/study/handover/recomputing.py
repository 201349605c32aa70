"""Compute replications of a study again, and compare them with its stored draws."""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import replace
from functools import cache, partial

import numpy as np
import xarray as xr

from mcsim.engine.checks.rounding import RoundingProbe
from mcsim.engine.jax_settings import standard_numbers
from mcsim.engine.jobs import Job, PlannedFit
from mcsim.model import Status
from mcsim.model.blocks import Block, joined
from mcsim.model.layout import Layout
from mcsim.store import cube, unpacking
from mcsim.store.manifest import CellRecord, Manifest
from mcsim.store.rows import RowStore
from mcsim.study.computing import compute
from mcsim.study.plan import Plan
from mcsim.study.resume.spot_checks import first_difference, is_repeatable, noise_of, spread_of


@standard_numbers()
def recompute(
    plan: Plan, keys: Mapping[str, str], manifest: Manifest, draws: xr.Dataset, count: int | None
) -> tuple[int, list[str]]:
    """The number of fits that were computed, and the first difference in each series.

    Args:
        keys: The plan's key of each of the manifest's series.
        count: The replications of each cell, evenly spread. None means all.
    """
    wanted = {keys[key]: part for key, part in manifest.wanted().items() if keys[key] in plan.fits}
    # A part of a job keeps its workload, and so the back end that the study had.
    jobs = plan.jobs(wanted, RowStore())
    parts = [part for job in jobs for part in _parts(job, count)]
    rows = RowStore()
    compute(parts, rows, plan.options, "Recomputing")
    job_of = {fit.series: job for job in jobs for fit in job.fits}
    layout, probe, differences = unpacking.layout_of(draws), RoundingProbe(), []
    for cell in manifest.cells:
        of_cell = draws.sel({name: manifest.place(cell)[name] for name in manifest.dimensions})
        for key in filter(manifest.layout, cell.series):
            name, own = manifest.series[key].name, keys[key]
            found = {name: "it no longer applies to the design"}
            if own in job_of:
                stored = of_cell.isel(replication=slice(cell.replications))
                noise = partial(_noise, probe, job_of[own], plan.fits[own])
                found = _differences(plan, own, rows, stored, layout, noise)
            where = "".join(f", {axis}={label}" for axis, label in cell.labels.items())
            differences += [f"{label!r}{where}: {text}" for label, text in found.items()]
    return rows.size(), differences


def _parts(job: Job, count: int | None) -> Iterator[Job]:
    if count is None or count >= len(job.replications):
        yield job
        return
    for index in np.linspace(0, len(job.replications) - 1, count).round().astype(int).tolist():
        yield replace(job, replications=range(index, index + 1))


def _differences(
    plan: Plan,
    key: str,
    rows: RowStore,
    stored: xr.Dataset,
    layout: Layout,
    noise: Callable[[str, int, Layout], np.ndarray],
) -> dict[str, str]:
    """The first difference of each method of a series."""
    # The new rows go through a cube too, which marks impossible numbers as failures.
    cell = CellRecord({}, [key], stored.sizes["replication"])
    again, name = cube.assemble_cell(plan.manifest, cell, rows), plan.fits[key].name
    held, found = stored["estimator"].values.tolist(), {}
    for at, label in enumerate(again["estimator"].values.tolist()):
        # A fit that has raised in all these replications shows none of its methods.
        namesake = next(
            (x for x in (label, *held) if x in held and f"{x}.".startswith(f"{label}.")), None
        )
        if namesake is None:
            found[label] = "the stored draws have no such estimator"
            continue
        was = unpacking.block_of(stored.sel(estimator=namesake), layout)
        now = unpacking.block_of(again.isel(estimator=at), unpacking.layout_of(again))
        if text := _difference(was, now, partial(noise, label[len(name) + 1 :])):
            found[label] = text
    return found


def _noise(
    probe: RoundingProbe, job: Job, fit: PlannedFit, method: str, index: int, layout: Layout
) -> np.ndarray:
    return noise_of(probe, job, fit, index, layout, method)


def _difference(stored: Block, again: Block, noise: partial[np.ndarray]) -> str | None:
    both, size = joined([stored, again]), len(again.rows)
    assert both.layout is not None
    was, now = both.rows[:size], both.rows[-size:]
    is_compared = (
        is_repeatable(stored)[:size] & is_repeatable(again) & (now[:, 0] != Status.NOT_RUN)
    )
    is_equal = np.isclose(was, now, 1e-12, 0, equal_nan=True)
    is_equal[:, both.layout.columns_of("seconds")] = True
    spread = spread_of(was)
    for index in np.flatnonzero(is_compared & ~is_equal.all(axis=1)).tolist():
        own = cache(partial(noise, index, both.layout))
        if difference := first_difference(both.layout, was[index], now[index], spread, own):
            return f"in replication {index}, {difference}"
    return None
