"""Measure how far rounding alone moves each number that a fit reports.

The fit is repeated on samples that differ in their last binary digits. No tolerance could stand
in for this: a criterion at its root is all rounding, and a variance in tiny units is none.
"""

import dataclasses
from collections.abc import Callable, Hashable
from typing import Any

import jax
import numpy as np
import pandas as pd

from mcsim.engine import keys, record
from mcsim.engine.compiled.compiling import compile_for
from mcsim.engine.jobs import Job, PlannedFit
from mcsim.engine.python import python_calls
from mcsim.engine.single import draw_replication, fit_replication
from mcsim.engine.trace import tracing
from mcsim.engine.trace.python_stand_ins import as_arrays, shapes_of
from mcsim.model import Estimator, PythonDesign, Sample, trees
from mcsim.model.layout import Layout

_NUDGES = 8


class RoundingProbe:
    """Keeps what it has compiled, for the other replications and cells that it is asked about."""

    def __init__(self) -> None:
        self._programs: dict[Hashable, Any] = {}

    def noise(self, job: Job, fit: PlannedFit, index: int, layout: Layout) -> np.ndarray:
        """The range of each entry of a replication's row. It is 0 where nothing is learnt."""
        rng, rows = np.random.default_rng(0), [np.full(layout.width, np.nan)]
        sample = self._sample(job, index)
        for _ in range(_NUDGES):
            observed, latent = _nudged((sample.observed, sample.latent), rng)
            nudged = dataclasses.replace(sample, observed=observed, latent=latent)
            own, row = self._row(job, fit, index, nudged)
            wider = Layout.union([layout, own])
            if wider == layout:
                rows.append(own.spread(row[None], layout)[0])
        return np.nan_to_num(np.fmax.reduce(rows) - np.fmin.reduce(rows), posinf=0)

    def _sample(self, job: Job, index: int) -> Sample:
        if isinstance(job.design, PythonDesign):
            return draw_replication(job.design, job.seed, job.stream, index, jit=True)
        key = keys.data_key(keys.stream_key(job.seed, np.uint32(job.stream)), np.uint32(index))
        return self._call(job.simulate, tracing.floats_of(job.design), key)

    def _row(
        self, job: Job, fit: PlannedFit, index: int, sample: Sample
    ) -> tuple[Layout, np.ndarray]:
        estimator = fit.estimator
        if not isinstance(estimator, Estimator):
            single = fit_replication(estimator, fit.name, sample, job.seed, job.stream, index)
            return record.to_row(np, single.variables, sample.valid, {})
        arrays = as_arrays(python_calls.Drawn.of(sample))
        traced = self._kept(
            tracing.structure_of((estimator, arrays)),
            lambda: tracing.trace_fit(shapes_of(arrays), estimator, None, None),
        )
        root = keys.stream_key(job.seed, np.uint32(job.stream))
        key = keys.estimator_key(root, np.uint32(index), fit.name)
        return traced.layout, self._call(traced.row, tracing.floats_of(estimator), arrays, key)

    def _call(self, traced: tracing.Traced, *arguments: Any) -> Any:
        device = jax.local_devices()[0]
        program = self._kept(traced.identity, lambda: compile_for(device, traced, *arguments))
        return trees.on_host(program(*arguments))

    def _kept(self, key: Hashable, make: Callable[[], Any]) -> Any:
        if key not in self._programs:
            self._programs[key] = make()
        return self._programs[key]


def _nudged(data: Any, rng: np.random.Generator) -> Any:
    """The floats moved by up to two units in the last place, and equal ones alike."""
    salt = rng.integers(2**63, dtype=np.uint64) | np.uint64(1)

    def nudge(part: Any) -> Any:
        if isinstance(part, pd.DataFrame):
            return part.apply(nudge)
        if not isinstance(part, np.ndarray | pd.Series) or part.dtype != np.float64:
            return part
        values = np.asarray(part)
        with np.errstate(all="ignore"):
            steps = (values.view(np.uint64) * salt >> np.uint64(40)) % np.uint64(5) - 2.0
            was_rounded = values != values.astype(np.float32)  # counts and dummies were not
            return part * (1 + was_rounded * steps * np.finfo(float).eps)

    return trees.map_leaves(nudge, data)
