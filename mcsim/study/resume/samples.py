"""Draw samples again without fitting them, for their checksums and their true values."""

import dataclasses
import warnings
from collections.abc import Mapping, Sequence
from typing import Any

from mcsim.engine.back_ends import compiles_job
from mcsim.model import Estimate, Estimator, PythonDesign, PythonEstimator
from mcsim.model.blocks import Block, joined
from mcsim.store.rows import RowStore
from mcsim.study.computing import compute
from mcsim.study.plan import Plan, make_plan
from mcsim.study.sweep import Cell


class _Parameters(Estimator):
    """Reports these names, so that the engine adds their truth. An oracle gets every checksum."""

    names: tuple[str, ...]
    oracle = True

    def fit(self, data: Any, key: Any) -> Estimate:
        return Estimate(dict.fromkeys(self.names, 0.0))


class _PythonParameters(PythonEstimator):
    """The same for a Python design, whose samples JAX may not take."""

    names: tuple[str, ...]
    oracle = True

    def fit(self, data: Any, rng: Any) -> Estimate:
        return Estimate(dict.fromkeys(self.names, 0.0))


class Samples:
    """Those of some series of a plan, with the truth of these parameters."""

    def __init__(self, plan: Plan, keys: Sequence[str], parameters: Sequence[str]) -> None:
        cells, positions = list[Cell](), {}
        self._places = {
            key: (id(plan.designs[key][0]), plan.manifest.series[key].seed) for key in keys
        }
        for key, place in self._places.items():
            if place not in positions:
                positions[place], design = len(cells), plan.designs[key][0]
                kind = _PythonParameters if isinstance(design, PythonDesign) else _Parameters
                fits: dict[str, Any] = {"samples": kind(tuple(parameters))}
                cells.append(Cell(design, fits, None, place[1], {"cell": len(cells)}))
        options = dataclasses.replace(plan.options, replications=1, until=None, recompute=())
        # On the study's own back end, a sample that has not changed keeps its last digits too.
        jobs = plan.jobs(dict.fromkeys(keys, range(plan.options.replications)), RowStore())
        if in_jax := [job for job in jobs if not job.is_python]:
            compiles = any(compiles_job(job, plan.options.batch_size) for job in in_jax)
            options = dataclasses.replace(options, compile=compiles or plan.options.compile)
        with warnings.catch_warnings(action="ignore"):  # the study itself has given them
            self._plan = make_plan(cells, options, {})
        self._keys = {
            place: self._plan.manifest.cells[at].series[0] for place, at in positions.items()
        }
        self._rows = RowStore()

    def draw(self, wanted: Mapping[str, range], is_shown: bool) -> None:
        """Draw at least these replications of each series."""
        spans: dict[str, range] = {}
        for key, part in wanted.items():
            other = spans.get(own := self._keys[self._places[key]], part)
            spans[own] = range(min(part.start, other.start), max(part.stop, other.stop))
        options = self._plan.options
        options = dataclasses.replace(options, progress=options.progress and is_shown)
        compute(
            self._plan.jobs(spans, self._rows), self._rows, options, "Comparing", unit="samples"
        )

    def of(self, key: str, replications: range) -> Block:
        """The checksums and the truth of replications that have been drawn."""
        own = self._keys[self._places[key]]
        block = joined(self._rows.within(own, replications))
        return dataclasses.replace(block, layout=block.layout or self._plan.manifest.layout(own))
