"""Let code that keeps its random numbers draw them once, here, before it is sent to workers.

A plain loop draws a cached population in its first replication, and uses it in all others. Left to
themselves, the workers would each draw their own.
"""

import contextlib
import warnings
from collections.abc import Sequence
from typing import Any

from mcsim.engine import single
from mcsim.engine.dispatch.pool.heartbeat import SIMULATING, Step
from mcsim.engine.jobs import DesignTrace, FitTrace, PlannedFit
from mcsim.engine.python.time_limit import TimedOut, TimeLimit
from mcsim.engine.trace.python_stand_ins import UntracedDesign, UntracedFit
from mcsim.model import AnyDesign


def keeps_draws(traced: DesignTrace | FitTrace) -> bool:
    """Whether a design or a fit may keep random numbers from one call for the next."""
    return isinstance(traced, UntracedDesign | UntracedFit) and traced.contents.keeps_draws


def fill_caches(
    design: AnyDesign,
    traced: DesignTrace,
    fits: Sequence[PlannedFit],
    seed: int,
    stream: int,
    timeout: float | None,
) -> None:
    """Compute replication 0 as far as is needed. What goes wrong is reported by the study."""
    keeping = [fit for fit in fits if keeps_draws(fit.traced)]
    if not keeping and not keeps_draws(traced):
        return
    with warnings.catch_warnings(action="ignore"), TimeLimit(timeout) as limit:

        def attempt(function: Any, *arguments: Any) -> Any:
            with contextlib.suppress(Exception, TimedOut):
                return limit.call(Step(0, SIMULATING), function, *arguments, seed, stream, 0, True)

        if (sample := attempt(single.draw_replication, design)) is not None:
            for fit in keeping:
                attempt(single.fit_replication, fit.estimator, fit.name, sample)
