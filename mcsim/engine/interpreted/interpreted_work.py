"""A job whose design and estimators are all JAX, and are evaluated by NumPy."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from mcsim.engine import keys
from mcsim.engine.dispatch.payloads import Payload
from mcsim.engine.dispatch.work import Lost, as_blocks
from mcsim.engine.identity.checksums import SampleForm
from mcsim.engine.interpreted.routine import Routine, with_lanes
from mcsim.model.blocks import Block

Arrays = list[np.ndarray]

# The largest array of a batch. A few of these should fit in a core's cache.
_ARRAY_BYTES = 2**19
_LARGEST_BATCH = 1024
ARRAYS_ALIVE = 16


def batch_for(largest_array: int) -> int:
    """The replications to evaluate at once."""
    return min(max(_ARRAY_BYTES // max(largest_array, 1), 1), _LARGEST_BATCH)


class FitRoutine(NamedTuple):
    """An estimator with its scorer, and the arguments that all its replications share."""

    name: str
    routine: Routine
    floats: Arrays
    reference: Arrays


@dataclass(frozen=True)
class JobRoutines:
    """A job's design and fits, ready to be evaluated."""

    seed: int
    stream: int
    simulate: Routine
    floats: Arrays
    fits: Sequence[FitRoutine]
    form: SampleForm
    sees_hidden: bool

    def rows(
        self, replications: np.ndarray, noise: np.random.Generator | None = None
    ) -> np.ndarray:
        """The row of each replication, with the fits side by side, and then its checksums."""
        root, parts = keys.stream_key(self.seed, self.stream), []
        sample = self.simulate.run([*self.floats, keys.data_key(root, replications)], noise)
        for name, routine, floats, reference in self.fits:
            key = keys.estimator_key(root, replications, name)
            (row,) = routine.run([*floats, *sample, *reference, key], noise)
            parts.append(row)
        parts += [each[:, None] for each in self.form.checksums(np, sample, self.sees_hidden)]
        return np.hstack([with_lanes(part, len(replications)) for part in parts])


@dataclass(frozen=True)
class InterpretedWork:
    """A `Work` that compiles nothing.

    Attributes:
        payload: Holds the `JobRoutines` of several jobs; `position` is this job's.
        widths: The number of columns of each series.
    """

    payload: Payload
    position: int
    widths: dict[str, int]
    batch: int
    working_memory: int

    needs_jax = False

    @property
    def payloads(self) -> list[Payload]:
        return [self.payload]

    @property
    def capacity(self) -> int:
        return 64 * self.batch

    def compute(self, replications: range, lost: Lost) -> list[Block]:
        routines: JobRoutines = self.payload.open()[self.position]
        numbers = np.arange(replications.start, replications.stop)
        batches = np.split(numbers, range(self.batch, len(numbers), self.batch))
        rows = np.vstack([routines.rows(batch) for batch in batches])
        return as_blocks(rows, [self.widths], replications.start)
