"""A job whose design and estimators are all JAX, and run as one program."""

import pickle
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import jax
import numpy as np

from mcsim.engine.back_ends import reference_of
from mcsim.engine.compiled import program
from mcsim.engine.compiled.program import Program
from mcsim.engine.devices import choose_batch, fill_call, is_out_of_memory
from mcsim.engine.dispatch.payloads import Payload
from mcsim.engine.dispatch.work import Lost, as_blocks
from mcsim.engine.jobs import Job
from mcsim.model import SettingError
from mcsim.model.blocks import Block
from mcsim.model.hashes import data_unchanged

# Compiling grows with the equations, and running with the data. Below this, compiling is longer.
_BYTES_AN_EQUATION = 1e7
_BYTES_WORTH_SHARING = 2**20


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
    """Split the jobs of one program into lists that are computed side by side in one call.

    On a GPU, one small job would leave most of the device idle.
    """
    if _is_sized_to_a_cache(devices, batch):
        return [[job] for job in jobs]
    alike: dict[range, list[Job]] = {}
    for job in jobs:
        alike.setdefault(job.replications, []).append(job)
    room = batch or choose_batch(jobs[0].largest_array, devices)
    _, size = fill_call(room, max(map(len, alike)), max(map(len, alike.values())), devices)
    return [each[at : at + size] for each in alike.values() for at in range(0, len(each), size)]


def _is_sized_to_a_cache(devices: Sequence[Any], batch: int | None) -> bool:
    """Whether the batch is the small one of a CPU, which serves any number of replications."""
    return batch is None and len(devices) == 1 and devices[0].platform == "cpu"


def prepare(
    bundles: Sequence[Sequence[Job]], devices: Sequence[Any], batch: int | None
) -> list[CompiledWork]:
    """Compile the program that all these jobs share, with a smaller batch if it would not fit."""
    jobs = [job for bundle in bundles for job in bundle]
    shape = batch or choose_batch(jobs[0].largest_array, devices), 1
    if not _is_sized_to_a_cache(devices, batch):
        wanted = max(len(job.replications) for job in jobs)
        shape = fill_call(shape[0], wanted, max(map(len, bundles)), devices)
    batch, cells = shape
    equations = sum(each.equations for each in jobs[0].traces)
    data = jobs[0].largest_array * jobs[0].workload.replications
    briefly_used = data < _BYTES_AN_EQUATION * equations
    try:
        compiled = program.compile_job(jobs[0], batch, devices, briefly_used, cells)
    except Exception as error:
        return prepare(bundles, devices, smaller_batch(jobs[0], batch * cells, error))
    with data_unchanged():
        works = [_work_of(compiled, bundle) for bundle in bundles]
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


def _work_of(compiled: Program, jobs: Sequence[Job]) -> CompiledWork:
    cells = [
        jax.tree.leaves(program.arguments_of(job, [reference_of(job, f) for f in job.fits]))
        for job in jobs
    ]
    size = compiled.cells
    cells += cells[-1:] * (-len(cells) % size)
    return CompiledWork(
        compiled,
        [program.stacked(cells[at : at + size]) for at in range(0, len(cells), size)],
        [job.widths for job in jobs],
    )


def smaller_batch(job: Job, batch: int, error: BaseException) -> int:
    """The batch to try after this error. Raises it if a smaller one would not help."""
    if not is_out_of_memory(error):
        raise error
    if batch == 1:
        raise SettingError(
            f"One replication of {type(job.design).__name__} does not fit in memory ({error}). "
            "Make the sample smaller."
        ) from error
    return batch // 2
