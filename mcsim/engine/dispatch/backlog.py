"""The replications that are still to be computed, cut into calls as workers become free."""

import functools
import math
from collections import deque
from collections.abc import Callable, Sequence
from concurrent.futures import Future
from dataclasses import dataclass, field

from mcsim.engine.devices import ONE_CPU
from mcsim.engine.dispatch import background
from mcsim.engine.dispatch.work import SECONDS_PER_CALL, Lost, Work, timed
from mcsim.engine.jobs import Job
from mcsim.model.blocks import Block

_PROGRAMS_AHEAD = 2
_GROWTH = 16  # of a task's size over the one before it


@dataclass(eq=False)
class Group:
    """Jobs that share their programs.

    Attributes:
        jobs: Where several jobs are computed in one call, only the first of them is listed.
        prepare: Makes the work of each job, given a batch size or None.
        waiting: Ranges of replications, each with the position of its job.
        pace: Replications a second, once that is known.
        stays_here: It cannot be computed in a worker, perhaps for a known `reason`.
    """

    jobs: Sequence[Job]
    prepare: Callable[[int | None], Sequence[Work]]
    is_python: bool
    stays_here: bool = False
    reason: str = ""
    device: str = ONE_CPU
    prepared: Future[Sequence[Work]] | None = None
    waiting: deque[tuple[int, range, Lost]] = field(init=False)
    pace: float | None = None
    size: int = 1

    def __post_init__(self) -> None:
        self.waiting = deque((at, job.replications, {}) for at, job in enumerate(self.jobs))

    @property
    def left(self) -> int:
        """The replications that nobody has taken."""
        return sum(len(replications) for _, replications, _ in self.waiting)


@dataclass(frozen=True, eq=False)
class Call:
    """One call."""

    group: Group
    prepared: object  # what the group had prepared when this was made
    position: int
    work: Work
    replications: range
    lost: Lost

    @property
    def call(self) -> Callable[[], tuple[list[Block], float]]:
        """Returns the blocks and the seconds that they took."""
        return functools.partial(timed, self.work, self.replications, self.lost)

    def put_back(self, done: int = 0, lost: Lost | None = None) -> None:
        """Return the replications that were not done to the front of the queue."""
        if rest := self.replications[done:]:
            self.group.waiting.appendleft((self.position, rest, {**self.lost, **(lost or {})}))

    def finished(self, blocks: Sequence[Block], seconds: float) -> None:
        """Size the next task by the pace of this one."""
        done, group = len(blocks[0].rows), self.group
        self.put_back(done)
        computed = math.ceil(done / self.work.batch) * self.work.batch
        group.pace = computed / max(seconds, 1e-6)
        group.size = min(int(group.pace * SECONDS_PER_CALL), _GROWTH * max(computed, group.size))


class Backlog:
    """Groups in order. The next few are compiled while the first runs."""

    def __init__(self, groups: Sequence[Group], compilers: int) -> None:
        self._groups = groups
        self._compilers = compilers

    def __bool__(self) -> bool:
        return any(group.waiting for group in self._groups)

    def _next_groups(self) -> list[Group]:
        return [group for group in self._groups if group.waiting][: _PROGRAMS_AHEAD + 1]

    def compile_ahead(self) -> list[Future[Sequence[Work]]]:
        """Start to compile the next groups. Returns the compilations that are under way."""
        groups = self._next_groups()
        running = [g.prepared for g in groups if g.prepared and not g.prepared.done()]
        for group in [g for g in groups if not g.prepared][
            : max(0, self._compilers - len(running))
        ]:
            group.prepared = background.start(group.prepare, None)
            running.append(group.prepared)
        return running

    def ready(self) -> list[Group]:
        """The next groups whose work is prepared."""
        ready = [g for g in self._next_groups() if g.prepared and g.prepared.done()]
        for group in ready:
            payloads = self.work_of(group).payloads
            group.stays_here |= not all(payload.can_be_sent for payload in payloads)
        return ready

    def work_of(self, group: Group, position: int = 0) -> Work:
        """A job's work. Raises what preparing it has raised."""
        assert group.prepared is not None
        return group.prepared.result()[position]

    def take(self, group: Group, takers: int) -> Call:
        """The next task. Towards the end it is smaller, so that all takers finish together."""
        position, replications, lost = group.waiting[0]
        work = self.work_of(group, position)
        size = group.size
        if takers > 1 and len(group.waiting) <= takers and group is self._next_groups()[-1]:
            size = min(size, max(math.ceil(group.left / takers), size // 8))
        size = min(max(1, size // work.batch) * work.batch, work.capacity)
        group.waiting.popleft()
        if rest := replications[size:]:
            group.waiting.appendleft((position, rest, lost))
        return Call(group, group.prepared, position, work, replications[:size], lost)

    def seconds_left(self) -> float:
        """An estimate of the time that one core needs for the JAX work that workers could take."""
        groups = [g for g in self._groups if not g.is_python and not g.stays_here]
        paces = [group.pace for group in groups if group.pace]
        return sum(g.left / (g.pace or paces[-1]) for g in groups) if paces else 0.0
