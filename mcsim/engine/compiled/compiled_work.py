"""A job whose design and estimators are all JAX, and run as one program."""

import pickle
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import jax
import numpy as np

from mcsim.engine.back_ends import reference_of
from mcsim.engine.compiled import batches, program
from mcsim.engine.compiled.program import Program
from mcsim.engine.devices import is_one_cpu, memory_of
from mcsim.engine.dispatch.payloads import Payload
from mcsim.engine.dispatch.work import Lost, as_blocks
from mcsim.engine.jobs import Job
from mcsim.model import SettingError
from mcsim.model.blocks import Block
from mcsim.model.hashes import data_unchanged

# Compiling grows with the equations, and running with the data. Below this, compiling is longer.
_BYTES_AN_EQUATION = 1e7
_BYTES_WORTH_SHARING = 2**20
_REPLICATIONS_A_BUNDLE = 32
_FEWEST_BUNDLES = 128  # so that every core gets some
_WORTH_GROWING = 4  # times the lanes, for which a program is compiled a second time


@dataclass(frozen=True)
class CompiledWork:
    """A `Work` that calls one compiled program.

    Attributes:
        calls: The arguments of each call that a range of replications needs.
        widths: For each job, the number of columns of each of its series.
    """

    program: Program
    calls: list[list[Any]]
    widths: list[dict[str, int]]

    needs_jax = True

    @property
    def payloads(self) -> list[Payload]:
        shared = [each for call in self.calls for each in call if isinstance(each, Payload)]
        return [self.program.executable.payload, *shared]

    @property
    def batch(self) -> int:
        return self.program.batch * self.program.devices

    @property
    def capacity(self) -> int:
        return self.program.capacity

    @property
    def working_memory(self) -> int:
        return self.program.executable.working_memory

    def compute(self, replications: range, lost: Lost) -> list[Block]:
        calls = [[x.open() if isinstance(x, Payload) else x for x in call] for call in self.calls]
        each = [self.program.rows(call, replications.start, len(replications)) for call in calls]
        rows = each[0] if len(each) == 1 else np.hstack(each)
        return as_blocks(rows, self.widths, replications.start)


def bundles_of(
    jobs: Sequence[Job], devices: Sequence[Any], batch: int | None
) -> list[Sequence[Job]]:
    """Split the jobs of one program into lists that are computed in one call.

    On a GPU, one small job would leave most of the device idle. On a CPU, it would take less time
    than its trip to a worker.
    """
    if jobs[0].may_grow_to:
        return [[job] for job in jobs]
    alike: dict[range, list[Job]] = {}
    for job in jobs:
        alike.setdefault(job.replications, []).append(job)
    most = max(map(len, alike)), max(map(len, alike.values()))
    if _is_sized_to_a_cache(devices, batch):
        size = max(1, min(_REPLICATIONS_A_BUNDLE // most[0], most[1] // _FEWEST_BUNDLES))
    else:
        size = batches.shape_for(batch or batches.MOST_LANES, *most, len(devices)).cells
    return [each[at : at + size] for each in alike.values() for at in range(0, len(each), size)]


def _is_sized_to_a_cache(devices: Sequence[Any], batch: int | None) -> bool:
    """Whether the batch is the small one of a CPU, which serves any number of replications."""
    return batch is None and is_one_cpu(devices)


def program_for(
    bundles: Sequence[Sequence[Job]], devices: Sequence[Any], batch: int | None
) -> Program:
    """The program that all these jobs share, at a batch that its memory allows."""
    job, cells = bundles[0][0], max(map(len, bundles))
    wanted = job.may_grow_to or max(len(bundle[0].replications) for bundle in bundles)
    equations = sum(each.equations for each in job.traces)
    briefly_used = job.largest_array * job.workload.replications < _BYTES_AN_EQUATION * equations
    room = batch or batches.first_guess(job.largest_array, devices)
    may_grow = batch is None and not is_one_cpu(devices)
    while True:
        shape = batches.shape_for(room, wanted, cells, len(devices))
        if _is_sized_to_a_cache(devices, batch):
            shape = batches.Shape(room, 1)
        try:
            compiled = program.compile_job(job, shape.batch, devices, briefly_used, shape.cells)
        except Exception as error:
            room, may_grow = smaller_batch(job, shape.lanes, error), False
            continue
        needed = compiled.executable.working_memory
        room = min(shape.lanes * memory_of(devices) // max(needed, 1), batches.MOST_LANES)
        # A host that runs out of memory kills the process instead of raising, so ask beforehand.
        if needed > memory_of(devices):
            short = MemoryError(f"the compiled program needs {needed / 2**30:,.1f} GiB")
            room = min(smaller_batch(job, shape.lanes, short), max(room, 1))
        elif not may_grow or (
            batches.shape_for(room, wanted, cells, len(devices)).lanes
            < _WORTH_GROWING * shape.lanes
        ):
            return compiled
        may_grow = False


def prepare(
    bundles: Sequence[Sequence[Job]], devices: Sequence[Any], batch: int | None
) -> list[CompiledWork]:
    """Compile the program of these jobs, and make the work of each bundle."""
    compiled = program_for(bundles, devices, batch)
    with data_unchanged():
        works = [_work_of(compiled, bundle, is_one_cpu(devices)) for bundle in bundles]
    if devices[0].platform == "cpu":
        _share_large_arrays([call for work in works for call in work.calls])
    return works


def _share_large_arrays(calls: list[list[Any]]) -> None:
    """Wrap large arrays that several calls use, so that each is copied to a worker only once."""
    uses = Counter(id(argument) for call in calls for argument in call)
    payloads: dict[int, Payload] = {}
    for call in calls:
        for position, argument in enumerate(call):
            if argument.nbytes > _BYTES_WORTH_SHARING and uses[id(argument)] > 1:
                if id(argument) not in payloads:
                    payloads[id(argument)] = Payload(pickle.dumps(argument), _load_array)
                call[position] = payloads[id(argument)]


def _load_array(data: bytes) -> jax.Array:
    with jax.default_device(jax.local_devices(backend="cpu")[0]):
        return jax.device_put(pickle.loads(data))


def _work_of(compiled: Program, jobs: Sequence[Job], on_one_cpu: bool) -> CompiledWork:
    cells = [
        jax.tree.leaves(program.arguments_of(job, [reference_of(job, f) for f in job.fits]))
        for job in jobs
    ]
    # An array of JAX's belongs to a device, and perhaps to one from before a GPU was started.
    if not on_one_cpu:
        cells = jax.tree.map(np.asarray, cells)
    size = compiled.cells
    cells += cells[-1:] * (-len(cells) % size)
    return CompiledWork(
        compiled,
        [program.stacked(cells[at : at + size]) for at in range(0, len(cells), size)],
        [job.widths for job in jobs],
    )


def smaller_batch(job: Job, batch: int, error: BaseException) -> int:
    """The batch to try after this error. Raises it if a smaller one would not help."""
    if not batches.is_too_large(error):
        raise error
    if batch == 1:
        raise SettingError(
            f"One replication of {type(job.design).__name__} does not fit in memory, or fails "
            f"on this device ({error}). "
            "Make the sample smaller."
        ) from error
    return batch // 2
