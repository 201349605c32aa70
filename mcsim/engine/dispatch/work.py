"""A job that is ready to be computed, here or in a worker."""

import time
from collections.abc import Mapping, Sequence
from typing import Protocol

import numpy as np

from mcsim.engine.dispatch.payloads import Payload
from mcsim.engine.dispatch.pool.heartbeat import Step
from mcsim.model import Status
from mcsim.model.blocks import Block

# The calls that have ended a worker, with the status and the message that they get instead.
Lost = Mapping[Step, tuple[Status, str]]

SECONDS_PER_CALL = 0.4  # long enough to hide the cost of a call, short enough to lose little


class Work(Protocol):
    """It can be pickled, apart from its payloads."""

    @property
    def payloads(self) -> Sequence[Payload]:
        """What a worker needs to have been sent."""

    @property
    def needs_jax(self) -> bool:
        """Whether a worker must import JAX for it."""

    @property
    def batch(self) -> int:
        """Any number of replications costs as much as the next multiple of this."""

    @property
    def capacity(self) -> int:
        """The most replications that one call can take."""

    @property
    def working_memory(self) -> int:
        """The bytes that a call is known to need."""

    def compute(self, replications: range, lost: Lost) -> list[Block]:
        """A block for each fit. It may stop early, after at least one replication."""


def timed(work: Work, replications: range, lost: Lost) -> tuple[list[Block], float]:
    """The blocks, and the seconds that they took once all was loaded."""
    for payload in work.payloads:
        payload.open()
    started = time.perf_counter()
    return work.compute(replications, lost), time.perf_counter() - started


def as_blocks(rows: np.ndarray, widths: Mapping[str, int], first: int) -> list[Block]:
    """Split rows that have several series side by side, and perhaps padding after them."""
    parts = np.split(rows, np.cumsum(list(widths.values())), axis=1)[:-1]
    return [Block(series, first, part) for series, part in zip(widths, parts, strict=True)]
