"""One compiled program: simulate and fit, vmapped in batches, on a core or on every GPU."""

import functools
import math
from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh, PartitionSpec
from jaxtyping import Array, PRNGKeyArray

from mcsim.engine import keys
from mcsim.engine.compiled.compiling import Executable, compile_for, remembered
from mcsim.engine.compiled.cpu import lowering
from mcsim.engine.jobs import Job
from mcsim.engine.trace.tracing import Traced, floats_of
from mcsim.model.blocks import CHECKSUMS

_BUFFER_BYTES = 2**20


@dataclass(frozen=True)
class Program:
    """Computes up to `capacity` consecutive replications in a call, for each of its `cells`."""

    executable: Executable
    batch: int
    devices: int
    capacity: int
    cells: int = 1

    def rows(self, arguments: Any, first: int, count: int) -> np.ndarray:
        """The rows of `count` replications from `first` on, fits and checksums side by side."""
        each = math.ceil(count / self.devices)
        buffers = np.asarray(
            self.executable.leaves(arguments, np.uint32(first), np.uint32(each))[0]
        )
        return buffers[:, :each].reshape(-1, buffers.shape[-1])[:count].copy()


def arguments_of(job: Job, references: Sequence[Any]) -> Any:
    """All that a program takes at run time, so that changing it does not recompile."""
    fits = [floats_of((fit.estimator, fit.scorer)) for fit in job.fits]
    return np.int64(job.seed), np.uint32(job.stream), floats_of(job.design), fits, list(references)


def abstract_arguments(job: Job) -> Any:
    """Arguments to compile with."""
    return arguments_of(
        job, [fit.traced.reference and fit.traced.reference.output for fit in job.fits]
    )


def signature_of(job: Job) -> Hashable:
    """Equal for jobs that can share a program."""
    code = [each.identity for each in job.traces]
    names = [fit.name for fit in job.fits]
    return *code, *names, job.sees_hidden, jax.tree.structure(abstract_arguments(job))


def stacked(cells: Sequence[Any]) -> Any:
    """The arguments of a call, from those of the cells that share it."""
    return cells[0] if len(cells) == 1 else jax.tree.map(lambda *each: np.stack(each), *cells)


def _width(job: Job) -> int:
    return sum(job.widths.values()) + CHECKSUMS


def _rows_per_device(job: Job, batch: int, cells: int) -> int:
    return batch * max(1, _BUFFER_BYTES // (8 * cells * _width(job) * batch))


def _as_one_lane(leaf: Array) -> Array:
    if not jnp.issubdtype(leaf.dtype, jax.dtypes.prng_key):
        return leaf[None]
    halves = jax.random.key_data(leaf).astype(jnp.uint64)  # the interpreter has them in one number
    return (halves[..., 0] << 32 | halves[..., 1])[None]


def sharded_function(
    job: Job, batch: int, devices: Sequence[Any], cells: int = 1
) -> Callable[..., Array]:
    """(arguments, first replication, replications a device) -> a buffer of rows a device."""
    shape = _rows_per_device(job, batch, cells), _width(job)

    def row_of(settings: Any, root: PRNGKeyArray, replication: Array) -> Array:
        design_floats, fit_floats, references = settings
        sample = job.simulate(design_floats, keys.data_key(root, replication))
        # Without barriers XLA draws the sample again inside each use of it. One an array
        # lets it drop the arrays that nothing uses.
        sample = jax.tree.map(jax.lax.optimization_barrier, sample)
        rows = [
            fit.row(floats, sample, reference, keys.estimator_key(root, replication, fit.name))
            for fit, floats, reference in zip(job.fits, fit_floats, references, strict=True)
        ]
        leaves = list(map(_as_one_lane, jax.tree.leaves(sample)))
        checksums = job.simulate.sample_form.checksums(jnp, leaves, job.sees_hidden)
        return jnp.concatenate([*rows, *checksums])

    def of_a_cell(arguments: Any, first: Array, count: Array) -> Array:
        seed, stream, *settings = arguments
        root = keys.stream_key(seed, stream)

        if len(devices) > 1:
            first += jax.lax.axis_index("devices").astype(jnp.uint32) * count

        row: Callable[..., Array] = row_of
        if lowering.are_on():
            row = Traced.of(row_of, settings, root, first).simplified()
        replicate = functools.partial(row, settings, root)

        def fill(step: Array, buffer: Array) -> Array:
            offset = step * batch
            start = first + offset
            if batch == 1:  # vmap would turn each cond into a select and slow each loop
                rows = replicate(start)[None]
            else:
                rows = jax.vmap(replicate)(start + jnp.arange(batch, dtype=jnp.uint32))
            return jax.lax.dynamic_update_slice_in_dim(buffer, rows, offset, axis=0)

        steps = (count + batch - 1) // batch
        return jax.lax.fori_loop(np.uint32(0), steps, fill, jnp.zeros(shape))[None]

    def side_by_side(arguments: Any, first: Array, count: Array) -> Array:
        buffers = jax.vmap(of_a_cell, (0, None, None), 2)(arguments, first, count)
        return buffers.reshape(1, shape[0], -1)

    on_device = of_a_cell if cells == 1 else side_by_side
    if len(devices) == 1:
        return on_device
    return jax.shard_map(
        on_device,
        mesh=Mesh(np.array(devices), ("devices",)),
        in_specs=PartitionSpec(),
        out_specs=PartitionSpec("devices"),
        check_vma=False,
    )


def compile_job(
    job: Job, batch: int, devices: Sequence[Any], briefly_used: bool, cells: int = 1
) -> Program:
    """The program for a job, or for several like it."""
    function, zero = sharded_function(job, batch, devices, cells), np.uint32(0)
    arguments = abstract_arguments(job)
    if cells > 1:
        arguments = jax.tree.map(
            lambda one: jax.ShapeDtypeStruct((cells, *np.shape(one)), jnp.result_type(one)),
            arguments,
        )
    executable = remembered(
        (signature_of(job), batch, cells, tuple(devices), briefly_used),
        lambda: compile_for(devices, function, arguments, zero, zero, briefly_used=briefly_used),
    )
    capacity = _rows_per_device(job, batch, cells) * len(devices)
    return Program(executable, batch, len(devices), capacity, cells)
