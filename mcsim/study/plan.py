"""Trace and check every cell of a study, and work out which jobs remain."""

import json
import warnings
from collections import Counter, defaultdict
from collections.abc import Hashable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

from mcsim.engine.devices import find_devices
from mcsim.engine.identity.contents import contents_of
from mcsim.engine.identity.named_files import hash_of_file, named_files
from mcsim.engine.jax_settings import standard_numbers
from mcsim.engine.jobs import DesignTrace, Job, PlannedFit, Workload, check_memory
from mcsim.engine.python.first_calls import fill_caches
from mcsim.engine.python.generators import stable_hash
from mcsim.engine.trace.study_traces import StudyTraces
from mcsim.engine.trace.tracing import hidden_outline, values_digest
from mcsim.model import AnyDesign, DataError, PythonDesign, PythonEstimator, SettingError
from mcsim.model.dimensions.box import BOX
from mcsim.model.errors import unknown
from mcsim.model.hashes import data_unchanged, digest
from mcsim.model.python_components import any_python
from mcsim.model.settings.description import describe, record_of, undescribed
from mcsim.store.manifest import CellRecord, Manifest, Series
from mcsim.store.migrations import settings_key
from mcsim.store.rows import RowStore
from mcsim.study import provenance
from mcsim.study.checks.memory import most_replications
from mcsim.study.checks.mistakes import review, with_warnings
from mcsim.study.dimensions import name_dimensions
from mcsim.study.options import Options
from mcsim.study.progress import preparing
from mcsim.study.sweep import Cell


@dataclass(frozen=True)
class Plan:
    """A study that is ready to run. Its designs and fits are listed by series.

    Attributes:
        stops_early: Whether the run ends if all early fits of a Python estimator raise alike.
    """

    manifest: Manifest
    options: Options
    designs: dict[str, tuple[AnyDesign, DesignTrace]]
    fits: dict[str, PlannedFit]
    stops_early: bool = True

    def jobs(self, wanted: Mapping[str, range], rows: RowStore) -> list[Job]:
        """Jobs for the wanted replications of each series, less those that are stored.

        Fits to the same design share its samples, also across cells. Fits that differ only in
        floats go to separate jobs, which then share one program.
        """
        groups: dict[Any, list[PlannedFit]] = {}
        seen: Counter[Hashable] = Counter()
        for key, replications in wanted.items():
            series, unseen = self.manifest.series[key], self.designs[key][1].unseen
            # Compiled estimators keep their one program with a compiled design.
            traced_design = not isinstance(self.designs[key][0], PythonDesign)
            apart = traced_design and isinstance(self.fits[key].estimator, PythonEstimator)
            for gap in rows.missing(key, replications):
                samples = (series.seed, series.stream, gap, series.samples, *map(id, unseen))
                seen[samples, series.name, series.fit_code] += 1
                turn = seen[samples, series.name, series.fit_code]
                groups.setdefault((samples, turn, apart), []).append(self.fits[key])
        options, workloads = self.options, self._workloads(wanted)
        return [
            Job(
                *self.designs[fits[0].series],
                fits=tuple(fits),
                seed=seed,
                stream=stream,
                replications=gap,
                workload=workloads[self.manifest.series[fits[0].series].code],
                compile=True if options.device == "gpu" else options.compile,
                timeout=options.timeout,
                skip_unsuitable=options.skip_unsuitable,
                may_grow_to=options.replications if options.until else None,
            )
            for ((seed, stream, gap, *_), *_), fits in groups.items()
        ]

    def _workloads(self, wanted: Mapping[str, range]) -> dict[Hashable, Workload]:
        """Stored rows count too, so that a resumed study takes the back end that it began with."""
        counts = defaultdict(list)
        for key, replications in wanted.items():
            counts[self.manifest.series[key].code].append(len(replications))
        return {code: Workload(len(each), sum(each)) for code, each in counts.items()}

    def calls_python(self, series: str) -> bool:
        """Whether the rows of a series depend on code that JAX has not traced."""
        return bool(self.designs[series][1].calls_python or self.fits[series].traced.calls_python)

    def is_python(self, series: str) -> bool:
        """Whether a series has a Python design or estimator."""
        return any_python(self.designs[series][0], self.fits[series].estimator)

    @property
    def has_python(self) -> bool:
        """Whether any series has."""
        return any(map(self.is_python, self.fits))

    def with_series(self, changed: Mapping[str, Series]) -> "Plan":
        """The same study, with other records of some series, under the keys of those."""
        new = {key: changed[key].key if key in changed else key for key in self.manifest.series}
        return Plan(
            self.manifest.with_series(changed),
            self.options,
            {new[key]: design for key, design in self.designs.items()},
            {new[key]: replace(fit, series=new[key]) for key, fit in self.fits.items()},
        )

    def wanted(self, cells: Sequence[CellRecord]) -> dict[str, range]:
        """The replications that these cells need of each series."""
        return replace(self.manifest, cells=list(cells)).wanted()


@standard_numbers()
@data_unchanged()
def make_plan(cells: Sequence[Cell], options: Options, config: Mapping[str, Any]) -> Plan:
    """Find every mistake that can be found without compiling."""
    cells, settings, axes, joint, implied, box = name_dimensions(cells)
    attributes = provenance.of_study(cells[0].seed, options, config)
    attributes |= provenance.of_other_software(cells)
    attributes |= {BOX: box.to_json()} if box and box.sides else {}
    stopping = digest(describe([options.until, options.summary])) if options.until else ""
    manifest = Manifest(
        axes, [], {}, {}, {}, attributes, joint=joint, implied=implied, stopping=stopping
    )
    names = dict.fromkeys(name for cell in cells for name in cell.estimators)
    if absent := set(options.recompute) - set(names):
        raise SettingError(f"recompute: {unknown('estimator', min(absent), names)}")
    plan = Plan(manifest, options, {}, {})
    traces = StudyTraces()
    planner, step = _Planner(plan, traces), preparing("Checking cells", len(cells))
    for cell, own in zip(cells, settings, strict=True):
        keys = list(planner.add_series(cell))
        manifest.cells.append(CellRecord(cell.labels, keys, options.replications, own))
        step(options.progress)
    if not plan.fits:
        raise DataError(next(iter(manifest.series.values())).reason)
    manifest.attributes.update(with_warnings(manifest.attributes, review(cells, traces, options)))
    most_replications(manifest, options)
    if options.device == "gpu" and not all(map(plan.is_python, plan.fits)):
        find_devices("gpu")  # refuses a machine that has none
    for record in manifest.cells:
        if fits := [plan.fits[key] for key in record.series if key in plan.fits]:
            series = manifest.series[fits[0].series]
            fill_caches(
                *plan.designs[fits[0].series], fits, series.seed, series.stream, options.timeout
            )
    return plan


def plan_of_series(manifest: Manifest, keys: Sequence[str], options: Options) -> Plan:
    """Rebuild stored series from their records. Each is a cell, in this order."""
    cells: list[Cell] = []
    for series in (manifest.series[key] for key in keys):
        design = manifest.rebuilt(series.design)
        estimators = {series.name: manifest.rebuilt(series.estimator)}
        scorer = manifest.rebuilt(series.scorer) if series.scorer else None
        labels = {"at": len(cells)}
        cells.append(Cell(design, estimators, scorer, series.seed, labels, stream=series.stream))
    with warnings.catch_warnings(action="ignore"):  # the study itself has given them
        return make_plan(cells, options, {})


def plan_of_study(manifest: Manifest) -> Plan:
    """The same for the series of all its cells."""
    series, keys = manifest.series.values(), [key for x in manifest.cells for key in x.series]
    options = Options(
        replications=1,
        timeout=next(filter(None, (each.timeout for each in series)), None),
        skip_unsuitable=any(each.skip_unsuitable or not each.layout for each in series),
        compile=json.loads(manifest.attributes["config"]).get("compile", "auto"),
    )
    return plan_of_series(manifest, keys, options)


class _Planner:
    """Fills a plan, cell by cell."""

    def __init__(self, plan: Plan, traces: StudyTraces) -> None:
        self._plan = plan
        self._traces = traces
        self._keys: dict[int, str] = {}
        self._files: dict[frozenset[str], str] = {}
        self._variants: dict[Hashable, dict[Hashable, int]] = {}

    def add_series(self, cell: Cell) -> Iterator[str]:
        """Add a cell's series, and yield their keys."""
        simulate = self._traces.design(cell.design)
        check_memory(cell.design, simulate)
        design = self._register(cell.design)
        common = self._plan.options.common_random_numbers
        stream = ((cell.stream or 0) + (0 if common else _stream_of(cell.design))) % 2**32
        shared = {
            "seed": cell.seed,
            "stream": stream,
            "design": design,
            "design_code": simulate.fingerprint,
            "design_values": values_digest(cell.design),
            "design_source": self._traces.contents(cell.design).portable,
            "design_files": self._files_of(cell.design) if simulate.calls_python else None,
            "scorer": self._register(cell.scorer) if cell.scorer else None,
        }
        for name in cell.estimators:
            series = self._add_fit(cell, name, simulate, shared)
            self._plan.manifest.series[series.key] = series
            yield series.key

    def _add_fit(
        self, cell: Cell, name: str, simulate: DesignTrace, shared: dict[str, Any]
    ) -> Series:
        plan, estimator = self._plan, cell.estimators[name]
        series = Series(
            name, estimator=self._register(estimator), fit_code=None, layout=None, **shared
        )
        try:
            traced = self._traces.fit(cell.design, estimator, cell.scorer)
        except DataError as refusal:
            if not plan.options.skip_unsuitable:
                raise DataError(f"Estimator {name!r}: {refusal}") from refusal
            return replace(series, reason=str(refusal))
        check_memory(cell.design, simulate, traced)
        layout = digest(json.dumps(traced.layout.variables))
        plan.manifest.layouts[layout] = traced.layout.variables
        series = replace(
            series,
            layout=layout,
            fit_code=traced.fingerprint,
            fit_values=values_digest((estimator, cell.scorer)),
            fit_source=self._traces.contents(estimator, cell.scorer).portable,
        )
        if isinstance(estimator, PythonEstimator):
            series = replace(series, skip_unsuitable=plan.options.skip_unsuitable)
        elif (outline := hidden_outline(simulate.output)) is not None:
            series = replace(series, outline=digest(outline))
            plan.manifest.outlines[digest(outline)] = outline
        if any_python(cell.design, estimator):
            series = replace(series, timeout=plan.options.timeout)
        variants = self._variants.setdefault(series.computation, {})
        unseen = tuple(map(id, simulate.unseen + traced.unseen))
        series = replace(series, variant=variants.setdefault(unseen, len(variants)))
        plan.designs[series.key] = cell.design, simulate
        plan.fits[series.key] = PlannedFit(series.key, name, estimator, cell.scorer, traced)
        return series

    def _files_of(self, design: AnyDesign) -> str:
        """A trace holds what its design has read, but Python code may read in each replication."""
        if (texts := self._traces.contents(design).texts) not in self._files:
            self._files[texts] = digest(list(map(hash_of_file, named_files(texts))))
        return self._files[texts]

    def _register(self, component: Any) -> str:
        if id(component) in self._keys:  # cells share those that their sweep leaves alone
            return self._keys[id(component)]
        records, record = self._plan.manifest.components, record_of(component)
        key = settings_key(component)
        # Settings of one study may differ only in a type, as the keys 1 and "1" do.
        if json.dumps(records.setdefault(key, record)) != json.dumps(record):
            records[key := digest(json.dumps(record))] = record
        return self._keys.setdefault(id(component), key)


def _stream_of(design: AnyDesign) -> int:
    """The random numbers of a design that shares them with no other."""
    described = settings_key(design)
    if hidden := list(undescribed(design)):
        contents = contents_of(hidden)
        described += contents.portable or contents.exact
    return max(1, int(stable_hash(described)))
