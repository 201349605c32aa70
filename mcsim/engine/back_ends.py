"""Choose between compiling and interpreting a trace, and call one either way.

The choice depends only on the traces and on the work that a study asks for. It reads no clock and
no cache, since the two back ends round differently and a command must always give the same numbers.
"""

import contextlib
import math
import pickle
import weakref
from collections.abc import Hashable, Sequence
from typing import Any, NamedTuple

import cloudpickle
import jax
import numpy as np

from mcsim.engine import keys
from mcsim.engine.compiled.compiling import compile_for, remembered
from mcsim.engine.devices import Device, find_devices
from mcsim.engine.dispatch.payloads import Payload
from mcsim.engine.interpreted import costs
from mcsim.engine.interpreted.interpreted_work import (
    ARRAYS_ALIVE,
    FitRoutine,
    InterpretedWork,
    JobRoutines,
    batch_for,
)
from mcsim.engine.interpreted.routine import Cost, Routine
from mcsim.engine.interpreted.translation import NotInterpretable, from_numpy, to_numpy, translate
from mcsim.engine.jobs import Compile, Job, PlannedFit
from mcsim.engine.trace import jaxprs
from mcsim.engine.trace.tracing import Traced, floats_of, values_digest
from mcsim.model import SettingError, trees
from mcsim.model.settings.coercion import coerce

_MOST_KEPT_REFERENCES = 4
_references: dict[Hashable, Any] = {}  # kept, since all estimators of a cell need the same
_routines: weakref.WeakKeyDictionary[Traced, Routine] = weakref.WeakKeyDictionary()


def routine_of(traced: Traced) -> Routine:
    """A trace as NumPy calls. Raises `NotInterpretable` for the few that cannot be."""
    if traced not in _routines:
        _routines[traced] = translate(traced.jaxpr)
    return _routines[traced]


def compiles(traces: Sequence[Traced], choice: Compile, calls: int = 1, lanes: int = 1) -> bool:
    """Whether to compile these traces, for so many calls with so many replications in all."""
    if choice is True:
        return True
    try:
        routines = list(map(routine_of, traces))
    except NotInterpretable as cause:
        if choice is False:
            raise SettingError(f"This code needs compile=auto, since {cause}.") from None
        return True
    if choice is False:
        return False
    # A callback has its own rule for batches, which only a compiled program follows.
    if any(jaxprs.calls_python(each.jaxpr) for each in traces):
        return True
    cost = Cost(*map(sum, zip(*(each.cost for each in routines), strict=True)))
    equations = sum(each.equations for each in traces)
    left_to_jax = sum(len(each.left_to_jax) for each in routines)
    return costs.is_worth_compiling(cost, calls, lanes, equations, left_to_jax)


def compiles_job(job: Job, batch: int | None) -> bool:
    """Whether to compile the program of a job, and of all that share it."""
    cells, replications = job.workload
    calls = cells * math.ceil(replications / cells / (batch or batch_for(job.largest_array)))
    return compiles(job.traces, job.compile, calls, replications)


def as_lanes(tree: Any) -> list[np.ndarray]:
    """The arrays of a tree, as values that all lanes share."""
    return [to_numpy(leaf)[None] for leaf in jax.tree.leaves(tree)]


class Placement(NamedTuple):
    """Whether to compile what is called only once, and where to run it then."""

    compile: Compile = "auto"
    device: Device = "cpu"

    @classmethod
    def of(cls, compile: Any, device: Any) -> "Placement":
        """From a user's arguments."""
        placement = cls(coerce("compile", compile, Compile), coerce("device", device, Device))
        if placement == (False, "gpu"):
            raise SettingError("Only compiled code runs on a GPU. Drop compile or device.")
        return placement


ON_THE_CPU = Placement()


def _device_for(traced: Traced, device: Device) -> Any:
    if device == "auto":
        with contextlib.suppress(NotInterpretable):
            if costs.is_worth_a_gpu(routine_of(traced).cost):
                return find_devices("auto")[0]
    return find_devices("gpu" if device == "gpu" else "cpu")[0]


def call(traced: Traced, *arguments: Any, placement: Placement = ON_THE_CPU) -> Any:
    """Call a trace once, and return its results as NumPy arrays."""
    if placement.device != "gpu" and not compiles([traced], placement.compile):
        results = routine_of(traced).run(as_lanes(arguments))
        arrays = [np.array(x[0], order="C") for x in results]
        return trees.with_leaves(traced.output, map(from_numpy, arrays, traced.jaxpr.out_avals))
    device = _device_for(traced, placement.device)
    arguments = trees.map_leaves(_for_any_device, arguments)
    executable = remembered(
        ("once", traced.identity, device), lambda: compile_for(device, traced, *arguments)
    )
    return trees.on_host(executable(*arguments))


def _for_any_device(leaf: Any) -> Any:
    """An array of JAX's belongs to a device, and perhaps to one from before a GPU was started."""
    if not isinstance(leaf, jax.Array):
        return leaf
    return from_numpy(to_numpy(leaf), leaf)


def reference_of(job: Job, fit: PlannedFit) -> Any:
    """What the fit's scorer computes once a cell, from a design that is traced."""
    if (traced := fit.traced.reference) is None:
        return None
    key = traced.identity, values_digest((job.design, fit.scorer)), job.seed, job.stream
    if (result := _references.get(key)) is None:
        own = keys.for_jax(keys.reference_key(keys.stream_key(job.seed, job.stream)))
        result = _references[key] = call(traced, floats_of((job.design, fit.scorer)), own)
    for oldest in list(_references)[:-_MOST_KEPT_REFERENCES]:
        _references.pop(oldest, None)
    return result


def routines_of(job: Job, like: Job, shared: dict[int, Any]) -> JobRoutines:
    """A job with the routines of one that computes alike. `shared` keeps its arrays unique."""

    def once(tree: Any) -> list[np.ndarray]:
        leaves = jax.tree.leaves(tree)
        return [shared.setdefault(id(x), (x, to_numpy(x)[None]))[1] for x in leaves]

    fits = [
        FitRoutine(
            fit.name,
            routine_of(model.row),
            once(floats_of((fit.estimator, fit.scorer))),
            once(reference_of(job, fit)),
        )
        for fit, model in zip(job.fits, like.fits, strict=True)
    ]
    design = routine_of(like.simulate), once(floats_of(job.design))
    form = like.simulate.sample_form
    return JobRoutines(job.seed, job.stream, *design, fits, form, job.sees_hidden)


def interpreted_work(jobs: Sequence[Job], batch: int | None) -> list[InterpretedWork]:
    """The work of jobs that differ only in their floats."""
    shared: dict[int, Any] = {}
    routines = [routines_of(job, jobs[0], shared) for job in jobs]
    payload = payload_of(routines, jobs[0].traces)
    batch = batch or batch_for(jobs[0].largest_array)
    memory = ARRAYS_ALIVE * batch * jobs[0].largest_array
    return [InterpretedWork(payload, at, job.widths, batch, memory) for at, job in enumerate(jobs)]


def payload_of(value: Any, traces: Sequence[Traced]) -> Payload:
    """A value with the routines of these traces. Those that need JAX stay in this process."""
    needs_jax = any(routine_of(each).left_to_jax for each in traces)
    return Payload(None if needs_jax else lambda: cloudpickle.dumps(value), pickle.loads, value)
