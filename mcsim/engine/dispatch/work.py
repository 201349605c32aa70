"""A job that is ready to be computed, here or in a worker."""

import time
from collections.abc import Mapping, Sequence
from typing import Protocol

import numpy as np

from mcsim.engine.dispatch.payloads import Payload
from mcsim.engine.dispatch.pool.heartbeat import Step
from mcsim.model import Status
from mcsim.model.blocks import CHECKSUMS, Block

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


def as_blocks(rows: np.ndarray, jobs: Sequence[Mapping[str, int]], first: int) -> list[Block]:
    """Split rows that have several jobs side by side, and perhaps padding after them.

    Each job has a width for each of its series. Its checksums follow those.
    """
    blocks, start = [], 0
    for widths in jobs:
        end = start + sum(widths.values())
        checksums = rows[:, end : end + CHECKSUMS]
        for series, width in widths.items():
            blocks.append(Block(series, first, rows[:, start : start + width], checksums=checksums))
            start += width
        start += CHECKSUMS
    return blocks
