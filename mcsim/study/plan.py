"""Trace and check every cell of a study, and work out which jobs remain."""

import importlib.metadata
import json
import platform
from collections import Counter
from collections.abc import Hashable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from mcsim import _runtime
from mcsim.engine.devices import find_devices
from mcsim.engine.jobs import Fit, Job, check_memory
from mcsim.engine.keys import stable_hash
from mcsim.engine.tracing import Traced, Tracer
from mcsim.model import DataError, Design, SettingError
from mcsim.model.description import describe, digest
from mcsim.store import cube
from mcsim.store.manifest import CellRecord, Manifest, Series
from mcsim.store.rows import Rows
from mcsim.study.options import Options
from mcsim.study.sweep import Cell, name_dimensions

_PACKAGES = ("mcsim", "jax", "jaxlib", "numpy", "xarray")


@dataclass(frozen=True)
class Plan:
    """A study that is ready to run."""

    manifest: Manifest
    options: Options
    designs: dict[tuple[str, str], tuple[Design, Traced]]
    fits: dict[str, Fit]

    def jobs(self, wanted: Mapping[str, range], rows: Rows) -> list[Job]:
        """Jobs for the wanted replications of each series, less those that are stored.

        Fits to the same design share its samples, also across cells. Fits that differ only in
        floats go to separate jobs, which then share one program.
        """
        groups: dict[Any, list[Fit]] = {}
        seen: Counter[Hashable] = Counter()
        for key, replications in wanted.items():
            series = self.manifest.series[key]
            for gap in rows.missing(key, replications):
                sample = ((series.design, series.design_code), series.seed, series.stream, gap)
                seen[sample, series.name, series.fit_code] += 1
                turn = seen[sample, series.name, series.fit_code]
                groups.setdefault((sample, turn), []).append(self.fits[key])
        return [
            Job(*self.designs[design], tuple(fits), seed, stream, gap)
            for ((design, seed, stream, gap), _), fits in groups.items()
        ]

    def wanted(self, cells: Iterable[CellRecord]) -> dict[str, range]:
        """The replications that these cells need of each series."""
        stops: dict[str, int] = {}
        for cell in cells:
            stops |= {key: max(stops.get(key, 0), cell.replications) for key in cell.series}
        return {key: range(stop) for key, stop in stops.items() if key in self.fits}


def make_plan(cells: Sequence[Cell], options: Options, config: Mapping[str, Any]) -> Plan:
    """Find every mistake that can be found without compiling."""
    axes, cells = name_dimensions(cells)
    manifest = Manifest(axes, [], {}, {}, {}, _provenance(cells[0].seed, options, config))
    plan, tracer = Plan(manifest, options, {}, {}), Tracer()
    for cell in cells:
        keys = list(_add_series(plan, tracer, cell))
        manifest.cells.append(CellRecord(cell.labels, keys, options.replications))
    if not plan.fits:
        raise DataError(next(iter(manifest.series.values())).reason)
    replications = options.until.minimum if options.until else options.replications
    # The rows and the cube that is made from them are in memory together.
    needed, available = 2 * cube.bytes_needed(manifest, replications), _runtime.available_memory()
    if needed > available:
        raise SettingError(
            f"With replications={replications} the draws need {needed / 2**30:,.1f} GiB of memory, "
            f"and {available / 2**30:,.1f} GiB are free. Use fewer replications or fewer cells."
        )
    return plan


def _add_series(plan: Plan, tracer: Tracer, cell: Cell) -> Iterator[str]:
    manifest = plan.manifest

    def register(component: Any) -> str:
        described = describe(component)
        manifest.components[key := digest(described)] = described
        return key

    design, simulate = register(cell.design), tracer.design(cell.design)
    check_memory(cell.design, simulate)
    # Two lambdas have the same description, so the code is part of a design's key.
    plan.designs[design, simulate.fingerprint] = cell.design, simulate
    stream = 0 if plan.options.common_random_numbers else max(1, int(stable_hash(design)))
    scorer = register(cell.scorer) if cell.scorer else None
    for name, estimator in cell.estimators.items():
        common = name, cell.seed, stream, design, register(estimator), scorer, simulate.fingerprint
        try:
            traced = tracer.fit(cell.design, estimator, cell.scorer)
        except DataError as refusal:
            if not plan.options.skip_unsuitable:
                raise DataError(f"Estimator {name!r}: {refusal}") from refusal
            series = Series(*common, None, None, str(refusal))
        else:
            check_memory(cell.design, simulate, traced)
            layout = digest(json.dumps(traced.layout.variables))
            manifest.layouts[layout] = traced.layout.variables
            series = Series(*common, traced.fingerprint, layout)
            plan.fits[series.key] = Fit(series.key, name, estimator, cell.scorer, traced)
        manifest.series[series.key] = series
        yield series.key


def _provenance(seed: int, options: Options, config: Mapping[str, Any]) -> dict[str, Any]:
    devices = find_devices(options.device)
    texts = {
        name: config[name] for name in ("experiment", "description", "caveat") if config.get(name)
    }
    return {
        **{name: str(text).strip() for name, text in texts.items()},
        "config": json.dumps(describe(config)),
        "seed": seed,
        "replications": options.replications,
        **{f"{name}_version": importlib.metadata.version(name) for name in _PACKAGES},
        "python_version": platform.python_version(),
        "device": f"{len(devices)} x {devices[0].device_kind}",
        "precision": "float64",
    }
