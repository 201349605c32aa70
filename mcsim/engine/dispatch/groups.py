"""Sort jobs into groups that share their programs, and say how to prepare each."""

import functools
from collections.abc import Callable, Hashable, Sequence
from typing import Any

from mcsim.engine import back_ends
from mcsim.engine.compiled import compiled_work, program
from mcsim.engine.devices import in_words, is_one_cpu
from mcsim.engine.dispatch.backlog import Group
from mcsim.engine.dispatch.payloads import Payload
from mcsim.engine.jobs import DesignTrace, FitTrace, Job
from mcsim.engine.python import shipping
from mcsim.engine.python.caches import CacheWatch
from mcsim.engine.python.generators import Generators
from mcsim.engine.python.mixed import JaxFit, Sampler
from mcsim.engine.python.python_work import PythonParts, PythonWork
from mcsim.engine.trace.python_stand_ins import UntracedDesign, UntracedFit
from mcsim.model import PythonDesign, PythonEstimator, trees


def groups_of(
    jobs: Sequence[Job], start_devices: Callable[[], Sequence[Any]], batch_size: int | None
) -> list[Group]:
    """The Python groups come first: they need no compiling, and their mistakes show late."""
    in_jax: dict[Hashable, list[Job]] = {}
    for job in jobs:
        if not job.is_python:
            in_jax.setdefault(program.signature_of(job), []).append(job)

    def group(jobs: Sequence[Job]) -> Group:
        if not back_ends.compiles_job(jobs[0], batch_size):
            return Group(jobs, lambda _: back_ends.interpreted_work(jobs, batch_size), False)
        devices = start_devices()
        bundles = compiled_work.bundles_of(jobs, devices, batch_size)
        return Group(
            [bundle[0] for bundle in bundles],
            lambda batch: compiled_work.prepare(bundles, devices, batch or batch_size),
            is_python=False,
            stays_here=not is_one_cpu(devices),
            device=in_words(devices),
        )

    traced = list(map(group, in_jax.values()))  # first, since starting a GPU restarts JAX
    return [*_python_groups([job for job in jobs if job.is_python]), *traced]


def _python_groups(jobs: Sequence[Job]) -> list[Group]:
    if not jobs:
        return []
    traces = (each for job in jobs for each in (job.traced, *(fit.traced for fit in job.fits)))
    stand_ins = (each for each in traces if isinstance(each, UntracedDesign | UntracedFit))
    contents = {id(each): each.contents for each in stand_ins}
    held = {id(cache): cache for each in contents.values() for cache in each.caches}
    watch = CacheWatch(list(held.values()))
    parts = [_parts_of(job, watch) for job in jobs]
    shipment, reason = shipping.pack(parts, list(contents.values()))
    # The user's Python code runs on this thread, and only compiling on others.
    references = [
        [job.traced.reference(fit.scorer, job.seed, job.stream) for fit in job.fits]
        if isinstance(job.traced, UntracedDesign)
        else None
        for job in jobs
    ]
    by_programs: dict[Hashable, list[int]] = {}
    for position, job in enumerate(jobs):
        programs = tuple(each.identity for each in job.traces)
        by_programs.setdefault(programs, []).append(position)

    def prepare(positions: Sequence[int], _: int | None) -> list[PythonWork]:
        return [_work_of(jobs[at], shipment, at, references[at]) for at in positions]

    return [
        Group(
            [jobs[at] for at in each],
            functools.partial(prepare, each),
            is_python=True,
            reason=reason,
        )
        for each in by_programs.values()
    ]


def _parts_of(job: Job, watch: CacheWatch) -> PythonParts:
    def generators(component: Any, traced: DesignTrace | FitTrace) -> Generators:
        if not isinstance(traced, UntracedDesign | UntracedFit):
            return Generators(job.seed, job.stream)
        return shipping.generators_of(component, traced.contents, job.seed, job.stream)

    design = job.design if isinstance(job.design, PythonDesign) else None
    estimators = [
        f.estimator if isinstance(f.estimator, PythonEstimator) else None for f in job.fits
    ]
    is_mixed = design is None or None in estimators
    return PythonParts(
        design,
        job.traced.truth if design else {},
        trees.outline(job.traced.output) if is_mixed else None,
        estimators,
        [fit.scorer if each else None for fit, each in zip(job.fits, estimators, strict=True)],
        [
            *(generators((fit.estimator, fit.scorer), fit.traced) for fit in job.fits),
            generators(job.design, job.traced),
        ],
        watch,
    )


def _work_of(
    job: Job, shipment: Payload, position: int, references: list[Any] | None
) -> PythonWork:
    sampler = None
    if references is None:
        references = [back_ends.reference_of(job, fit) for fit in job.fits]
        sampler = Sampler.of(job)
    return PythonWork(
        shipment=shipment,
        position=position,
        names={fit.series: fit.name for fit in job.fits},
        references=references,
        timeout=job.timeout,
        skip_unsuitable=job.skip_unsuitable,
        sees_hidden=job.sees_hidden,
        sampler=sampler,
        jax_fits={
            at: JaxFit.of(job, fit, references[at])
            for at, fit in enumerate(job.fits)
            if not isinstance(fit.estimator, PythonEstimator)
        },
    )
