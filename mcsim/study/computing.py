"""Run jobs on this machine."""

import time
from collections.abc import Sequence

from mcsim.engine.devices import devices_to_use
from mcsim.engine.dispatch.runner import Runner
from mcsim.engine.dispatch.signals import stop_requests
from mcsim.engine.jobs import Job
from mcsim.store.rows import RowStore
from mcsim.study import provenance
from mcsim.study.options import Options
from mcsim.study.progress import show_progress

_SECONDS_BETWEEN_CHECKPOINTS = 2.0


def compute(
    jobs: Sequence[Job],
    rows: RowStore,
    options: Options,
    label: str,
    done: int = 0,
    unit: str = "fits",
) -> None:
    """Add their rows to the store, and save it every few seconds and when the run is stopped."""
    total = sum(len(job.fits) * len(job.replications) for job in jobs)
    with (
        stop_requests() as check,
        show_progress(label, total, options.progress, done, unit) as advance,
    ):
        saved, machine = time.monotonic(), provenance.this_machine()

        def checkpoint() -> None:
            nonlocal saved
            check()
            advance(0)
            if time.monotonic() - saved > _SECONDS_BETWEEN_CHECKPOINTS:
                rows.save()
                saved = time.monotonic()

        runner = Runner(lambda: devices_to_use(options.device), options.batch_size, checkpoint)
        try:
            for block in runner.run(jobs):
                rows.add(block, machine._replace(device=block.device))
                advance(len(block.rows))
        finally:
            rows.save()
