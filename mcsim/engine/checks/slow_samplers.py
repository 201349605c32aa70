"""Tell the user of a long run, once, if it spends its time in one of JAX's slow samplers."""

import logging
from collections import defaultdict
from collections.abc import Sequence

from mcsim.engine.jobs import Job
from mcsim.engine.trace import jaxprs

# Roughly, from benchmarks/samplers.py. Ours take a tenth of that.
_SECONDS_A_DRAW = dict.fromkeys(("t", "gamma", "chisquare", "poisson", "binomial"), 1.2e-7) | {
    "beta": 2.4e-7
}
_SECONDS_OF_A_LONG_RUN = 10.0
_LARGE_SHARE = 1 / 3
_log = logging.getLogger("mcsim")


class SamplerAdvice:
    """Watches the pace of one run."""

    def __init__(self) -> None:
        self._judged: set[int] = set()
        self._said = False

    def consider(self, jobs: Sequence[Job], pace: float) -> None:
        """Warn if these jobs, at `pace` replications a second, mostly wait for a sampler."""
        if self._said or id(jobs) in self._judged:
            return
        if sum(len(job.replications) for job in jobs) / pace < _SECONDS_OF_A_LONG_RUN:
            return
        self._judged.add(id(jobs))
        seconds: defaultdict[str, float] = defaultdict(float)
        for traced in jobs[0].traces:
            for name, draws in jaxprs.samplers_of_jax(traced.jaxpr):
                seconds[name] += draws * _SECONDS_A_DRAW.get(name, 0.0)
        name = max(seconds, key=lambda each: seconds[each], default="")
        if seconds[name] * pace > _LARGE_SHARE:
            self._said = True
            _log.warning(
                f"Much of this run's time goes to jax.random.{name}. mcsim.numerics.{name} takes "
                "the same arguments and is several times as fast, with other draws."
            )
