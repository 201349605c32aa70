"""Measure how far rounding alone moves each number that a fit reports.

The fit is repeated on samples that differ in their last binary digits. No tolerance could stand
in for this: a criterion at its root is all rounding, and a variance in tiny units is none.
"""

import dataclasses
from collections.abc import Hashable
from typing import Any

import numpy as np
import pandas as pd

from mcsim.engine import back_ends, keys, record
from mcsim.engine.jobs import Job, PlannedFit
from mcsim.engine.python import python_calls
from mcsim.engine.single import draw_replication, fit_replication
from mcsim.engine.trace import tracing
from mcsim.engine.trace.python_stand_ins import as_arrays, shapes_of
from mcsim.model import Estimator, PythonDesign, Sample, trees
from mcsim.model.blocks import Block
from mcsim.model.layout import AXES, Layout
from mcsim.model.methods import of_method, one_row

_NUDGES = 8


class RoundingProbe:
    """Keeps what it has traced, for the other replications and cells that it is asked about."""

    def __init__(self) -> None:
        self._traces: dict[Hashable, tracing.TracedFit] = {}

    def noise(
        self, job: Job, fit: PlannedFit, index: int, layout: Layout, method: str
    ) -> np.ndarray:
        """The range of each entry of a replication's row. It is 0 where nothing is learnt."""
        rng, rows = np.random.default_rng(0), [np.full(layout.width, np.nan)]
        sample = self._sample(job, index)
        for _ in range(_NUDGES):
            observed, latent = _nudged((sample.observed, sample.latent), rng)
            nudged = dataclasses.replace(sample, observed=observed, latent=latent)
            own, row = self._row(job, fit, index, nudged)
            if method:
                part = of_method(Block("", 0, row[None], own), own, method)
                own, row = part.layout or own, part.rows[0]
            if AXES not in layout.variables:  # a cube has those as coordinates
                is_axis = np.zeros(own.width, bool)
                is_axis[own.columns_of(AXES)] = True
                own, kept = own.without(is_axis)
                row = row[kept]
            wider = Layout.union([layout, own])
            if wider == layout:
                rows.append(own.spread(row[None], layout)[0])
        return np.nan_to_num(np.fmax.reduce(rows) - np.fmin.reduce(rows), posinf=0)

    def _sample(self, job: Job, index: int) -> Sample:
        if isinstance(job.design, PythonDesign):
            return draw_replication(job.design, job.seed, job.stream, index, jit=True)
        key = keys.for_jax(keys.data_key(keys.stream_key(job.seed, job.stream), index))
        return back_ends.call(job.simulate, tracing.floats_of(job.design), key)

    def _row(
        self, job: Job, fit: PlannedFit, index: int, sample: Sample
    ) -> tuple[Layout, np.ndarray]:
        estimator = fit.estimator
        if not isinstance(estimator, Estimator):
            fits = fit_replication(estimator, fit.name, sample, job.seed, job.stream, index)
            rows = {m: record.to_row(np, x.variables, sample.valid, {}) for m, x in fits.items()}
            return one_row(np, rows, sample.valid)
        arrays = as_arrays(python_calls.Drawn.of(sample))
        structure = tracing.structure_of((estimator, arrays))
        if structure not in self._traces:
            self._traces[structure] = tracing.trace_fit(shapes_of(arrays), estimator, None, None)
        traced, floats = self._traces[structure], tracing.floats_of(estimator)
        key = keys.estimator_key(keys.stream_key(job.seed, job.stream), index, fit.name)
        return traced.layout, back_ends.call(traced.row, floats, arrays, keys.for_jax(key))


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
