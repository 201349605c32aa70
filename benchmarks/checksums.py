"""What it costs to record each sample's checksum, on one core and on each back end.

python -m benchmarks.checksums
"""

from benchmarks.timing import best_seconds  # isort: skip  (it sets the threads before JAX starts)

import time
from functools import partial
from unittest import mock

import jax
import numpy as np

import mcsim
from benchmarks.everyday import regressions, sampling
from mcsim.engine import back_ends
from mcsim.engine.compiled import compiled_work, program
from mcsim.engine.identity.checksums import SampleForm
from mcsim.model.blocks import CHECKSUMS
from mcsim.store.rows import RowStore
from mcsim.study.api import base_cells
from mcsim.study.options import Options
from mcsim.study.plan import make_plan

SECONDS_A_CALL = 0.01
ROUNDS = 100


def without_checksums():
    return mock.patch.object(SampleForm, "checksums", lambda _, xp, *__: [xp.zeros(1)] * CHECKSUMS)


def compiled(job):
    with mock.patch.object(program, "remembered", lambda _, make: make()):
        return compiled_work.prepare([[job]], jax.devices(), None)[0]


def call_of(work):
    """A call of about `SECONDS_A_CALL`."""
    work.compute(range(work.batch), {})
    started = time.perf_counter()
    work.compute(range(work.batch), {})
    batches = max(1, int(SECONDS_A_CALL / (time.perf_counter() - started)))
    return partial(work.compute, range(min(batches * work.batch, work.capacity)), {})


def ratios(study):
    """The time with checksums over that without, compiled and interpreted."""
    plan = make_plan(base_cells(*study.parts(), None, 0), Options(10**6), {})
    (job,) = plan.jobs(plan.manifest.wanted(), RowStore())
    recording = call_of(compiled(job))
    with without_checksums():
        bare = partial(compiled(job).compute, *recording.args)
    interpreted = call_of(back_ends.interpreted_work([job], None)[0])
    pairs = (recording, bare), (interpreted, without_checksums()(interpreted))
    return [np.divide(*best_seconds(*pair, rounds=ROUNDS)) for pair in pairs]


def main():
    print("| study | compiled | interpreted |")
    print("|---|--:|--:|")
    for name, study in (regressions.STUDIES | sampling.studies(mcsim.numerics)).items():
        print(f"| {name} | {' | '.join(f'{each:.3f}' for each in ratios(study))} |", flush=True)


if __name__ == "__main__":
    main()
