"""Time small compiled functions on one core, as a worker runs them."""

import os
import time

from mcsim.engine.dispatch.pool.inside import ENVIRONMENT

os.environ.update(ENVIRONMENT)

import jax

from mcsim.engine.compiled.compiling import compile_for


def compiled(function, *arguments):
    """A call without arguments that waits for the result."""
    program = compile_for(jax.devices()[0], function, *arguments, briefly_used=False).payload.open()
    arrays = jax.device_put(arguments)
    return lambda: jax.block_until_ready(program(*arrays))


def best_seconds(*calls, rounds=25):
    """The best time of each. They take turns."""
    best = [float("inf")] * len(calls)
    for _ in range(rounds):
        for position, call in enumerate(calls):
            started = time.perf_counter()
            call()
            best[position] = min(best[position], time.perf_counter() - started)
    return best
