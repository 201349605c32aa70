"""The rows computed so far, in memory and as checkpoints."""

import bisect
import contextlib
import logging
import sys
from collections import defaultdict
from collections.abc import Callable, Iterator, Mapping, Sequence
from pathlib import Path

from mcsim.model.blocks import Block, joined
from mcsim.model.layout import Layout
from mcsim.store import checkpoints
from mcsim.store.checkpoints import Machine

_ALL = range(sys.maxsize)
_MOST_MERGED_BYTES = 32 * 2**20
# Small checkpoints that a series may keep in a row, while it is computed and afterwards.
_MOST_WHILE_RUNNING, _MOST_AT_THE_END = 8, 2
_MOST_LISTINGS = 10
_log = logging.getLogger("mcsim")


class RowStore:
    """Rows by series and replication. With a folder, `save` makes new ones durable.

    Args:
        within: The replications whose checkpoints are read and merged. Other tasks have the rest.
    """

    def __init__(
        self,
        folder: Path | None = None,
        before_writing: Callable[[], None] = lambda: None,
        within: range = _ALL,
    ) -> None:
        self._folder = folder
        self._before_writing = before_writing
        self._within = within
        self._blocks: dict[str, list[Block]] = defaultdict(list)
        self._unsaved: dict[str, list[Block]] = defaultdict(list)
        self._machines: dict[str, set[Machine]] = defaultdict(set)

    def add(self, block: Block, *machines: Machine) -> None:
        """Take the rows of consecutive replications."""
        self._blocks[block.series].append(block)
        self._machines[block.series].update(machines)
        if self._folder is not None:
            self._unsaved[block.series].append(block)

    def machines(self, *series: str) -> list[Machine]:
        """The machines that are known to have computed these series, or any."""
        return sorted(set().union(*(self._machines[key] for key in series or self._machines)))

    def count(self, series: str, wanted: range) -> int:
        """The wanted replications that have a row."""
        return len(wanted) - sum(map(len, self.missing(series, wanted)))

    def keep_only(self, wanted: Mapping[str, range]) -> None:
        """Forget all other rows. Their checkpoints stay."""
        kept = {key: list(self.blocks(key, part.stop)) for key, part in wanted.items()}
        self._blocks = defaultdict(list, kept)
        self._machines = defaultdict(set, {key: self._machines[key] for key in wanted})

    def blocks(self, series: str, stop: int = sys.maxsize) -> Iterator[Block]:
        """The stored rows of the replications below `stop`, in order and once each."""
        reached = 0
        for block in sorted(self._blocks[series], key=lambda block: block.first):
            start, end = max(block.first, reached), min(block.stop, stop)
            if start < end:
                yield block.up_to(end).between(start, end)
                reached = end

    def within(self, series: str, wanted: range) -> list[Block]:
        """The stored rows of these replications."""
        blocks = (each for each in self.blocks(series, wanted.stop) if each.stop > wanted.start)
        return [each.between(max(each.first, wanted.start), each.stop) for each in blocks]

    def has(self, series: str) -> bool:
        """Whether a series has any row."""
        return bool(self._blocks[series])

    def layout(self, series: str, stop: int = sys.maxsize) -> Layout | None:
        """What the rows of a Python estimator hold between them."""
        layouts = [block.layout for block in self.blocks(series, stop) if block.layout]
        return Layout.union(layouts) if layouts else None

    def missing(self, series: str, wanted: range) -> tuple[range, ...]:
        """The wanted replications that have no row."""
        gaps, reached = [], wanted.start
        for block in sorted(self._blocks[series], key=lambda block: block.first):
            gaps.append(range(reached, min(block.first, wanted.stop)))
            reached = max(reached, block.stop)
        return tuple(gap for gap in [*gaps, range(reached, wanted.stop)] if gap)

    def reach(self) -> int:
        """One past the highest replication of any series."""
        return max((block.stop for series in self._blocks.values() for block in series), default=0)

    def size(self) -> int:
        """The number of rows of all series."""
        return sum(self.count(series, self._within) for series in list(self._blocks))

    def bytes_held(self) -> int:
        """The bytes of all rows in memory."""
        return sum(block.rows.nbytes for series in self._blocks.values() for block in series)

    def release(self) -> None:
        """Free the memory of the rows, once they are saved and in a cube."""
        self._blocks.clear()

    def save(self) -> None:
        """Write one checkpoint for each run of new rows."""
        if self._folder is None:
            return
        self._before_writing()
        for series in list(self._unsaved):
            runs: list[list[Block]] = []
            for block in sorted(self._unsaved[series], key=lambda block: block.first):
                if not runs or block.first != runs[-1][-1].stop:
                    runs.append([])
                runs[-1].append(block)
            for run in runs:
                checkpoints.write(self._folder / series, joined(run), self._machines[series])
            del self._unsaved[series]
            self._merge(self._folder / series, at_the_end=False)

    def tidy(self) -> None:
        """Leave few checkpoints, now that no more are coming."""
        if self._folder is not None:
            self._before_writing()
            for series in filter(self.has, list(self._blocks)):
                self._merge(self._folder / series, at_the_end=True)

    def _merge(self, folder: Path, at_the_end: bool) -> None:
        """The merged file is whole before its parts go, so a kill at any moment loses nothing."""
        series, most = folder.name, _MOST_AT_THE_END if at_the_end else _MOST_WHILE_RUNNING
        files = {
            path: part
            for path, part in checkpoints.listed(folder).items()
            if _covers(self._within, part)
        }
        longest = _MOST_MERGED_BYTES // (8 * self._blocks[series][-1].rows.shape[1])
        for run, is_full in _runs(list(files.values()), longest):
            if len(run) <= (1 if is_full else most):
                continue
            # A large file is not written again for the sake of a few small ones.
            while (
                not (at_the_end or is_full)
                and len(run) > 2
                and len(run[0]) > run[-1].stop - run[0].stop
            ):
                del run[0]
            whole = range(run[0].start, run[-1].stop)
            if self.missing(series, whole):
                continue
            merged = joined(self.within(series, whole))
            target = checkpoints.write(folder, merged, self._machines[series])
            others = [b for b in self._blocks[series] if not _covers(whole, range(b.first, b.stop))]
            self._blocks[series] = [*others, merged]
            for path, part in files.items():
                if path != target and _covers(whole, part):
                    with contextlib.suppress(OSError):  # Windows keeps what a reader has open
                        path.unlink()

    def read(self, widths: Mapping[str, int]) -> None:
        """Take in the checkpoints of these series. A damaged one counts as missing."""
        for series, width in widths.items():
            for _ in range(_MOST_LISTINGS if self._folder else 0):
                with contextlib.suppress(FileNotFoundError):  # a running study has merged it
                    self._read_series(series, width)
                    break

    def _read_series(self, series: str, width: int) -> None:
        assert self._folder is not None
        gaps, reached, damaged = self.missing(series, self._within), 0, {}
        for path, part in checkpoints.listed(self._folder / series).items():
            at = bisect.bisect_right(gaps, max(part.start, reached), key=lambda gap: gap.stop)
            if part.stop <= reached or at == len(gaps) or gaps[at].start >= part.stop:
                continue
            if (found := checkpoints.read(path, part, width)) is None:
                damaged[path] = part
                continue
            self._blocks[series].append(found[0])
            self._machines[series].update(found[1])
            reached = part.stop
        for path, part in damaged.items():
            if self.missing(series, part):
                _log.warning("The checkpoint %s is damaged and is not used.", path)


def _covers(whole: range, part: range) -> bool:
    return whole.start <= part.start and part.stop <= whole.stop


def _runs(parts: Sequence[range], longest: int) -> Iterator[tuple[list[range], bool]]:
    """Ordered ranges in runs without a gap, and whether a run ends only because of its length."""
    run: list[range] = []
    for part in parts:
        if run and part.stop <= run[-1].stop:
            continue
        if run and (part.start > run[-1].stop or part.stop - run[0].start > longest):
            yield run, part.start <= run[-1].stop
            run = []
        run.append(part)
    if run:
        yield run, False
