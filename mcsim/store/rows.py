"""The rows computed so far, in memory and as checkpoints."""

import logging
import re
import sys
from collections import defaultdict
from collections.abc import Iterator, Mapping
from pathlib import Path

import numpy as np

from mcsim.store.files import write_atomically

CHUNK_NAME = re.compile(r"(\d+)-(\d+)\.npz")
_log = logging.getLogger("mcsim")


class Rows:
    """Rows by series and replication. With a folder, `save` makes new ones durable."""

    def __init__(self, folder: Path | None = None) -> None:
        self._folder = folder
        self._blocks: dict[str, list[tuple[int, np.ndarray]]] = defaultdict(list)
        self._unsaved: dict[str, list[tuple[int, np.ndarray]]] = defaultdict(list)
        self._read: set[Path] = set()

    def add(self, series: str, first: int, rows: np.ndarray) -> None:
        """Take the rows of consecutive replications."""
        self._blocks[series].append((first, rows))
        if self._folder is not None:
            self._unsaved[series].append((first, rows))

    def blocks(self, series: str, stop: int) -> Iterator[tuple[int, np.ndarray]]:
        """The stored rows of the replications below `stop`, in order and once each."""
        reached = 0
        for first, rows in sorted(self._blocks[series], key=lambda block: block[0]):
            start, end = max(first, reached), min(first + len(rows), stop)
            if start < end:
                yield start, rows[start - first : end - first]
                reached = end

    def has(self, series: str) -> bool:
        """Whether a series has any row."""
        return bool(self._blocks[series])

    def stacked(self, series: str) -> tuple[np.ndarray, np.ndarray]:
        """The replications that a series has, and their rows."""
        blocks = list(self.blocks(series, sys.maxsize))
        indices = [np.arange(first, first + len(rows)) for first, rows in blocks]
        return np.concatenate(indices), np.concatenate([rows for _, rows in blocks])

    def missing(self, series: str, wanted: range) -> tuple[range, ...]:
        """The wanted replications that have no row."""
        gaps, reached = [], wanted.start
        for first, rows in self.blocks(series, wanted.stop):
            gaps.append(range(reached, first))
            reached = max(reached, first + len(rows))
        return tuple(gap for gap in [*gaps, range(reached, wanted.stop)] if gap)

    def reach(self) -> int:
        """One past the highest replication of any series."""
        blocks = (block for series in self._blocks.values() for block in series)
        return max((first + len(rows) for first, rows in blocks), default=0)

    def release(self) -> None:
        """Free the memory of the rows, once they are saved and in a cube."""
        self._blocks.clear()
        self._read.clear()

    def save(self) -> None:
        """Write one checkpoint for each run of new rows."""
        for series in list(self._unsaved):
            runs: list[tuple[int, list[np.ndarray]]] = []
            reached = -1
            for first, rows in self._unsaved[series]:
                if first != reached:
                    runs.append((first, []))
                runs[-1][1].append(rows)
                reached = first + len(rows)
            for first, parts in runs:
                self._write(series, first, np.concatenate(parts))
            del self._unsaved[series]

    def _write(self, series: str, first: int, rows: np.ndarray) -> None:
        assert self._folder is not None
        path = self._folder / series / f"{first}-{first + len(rows)}.npz"

        def write(partial: Path) -> None:
            # Wide rows are rejection surfaces, which compress a hundredfold; estimates do not.
            store = np.savez_compressed if rows.shape[1] > 200 else np.savez
            with partial.open("wb") as file:
                store(file, rows=rows, series=series, first=first)

        write_atomically(path, write)
        self._read.add(path)

    def read(self, widths: Mapping[str, int]) -> None:
        """Take in the checkpoints of these series. A damaged one counts as missing."""
        if self._folder is None:
            return
        for series, width in widths.items():
            for path in sorted(set((self._folder / series).glob("*.npz")) - self._read):
                if not (name := CHUNK_NAME.fullmatch(path.name)):
                    continue
                first, stop = map(int, name.groups())
                rows = _read_chunk(path, series, first, (stop - first, width))
                if rows is not None:
                    self._blocks[series].append((first, rows))
                    self._read.add(path)
                elif self.missing(series, range(first, stop)):
                    _log.warning("The checkpoint %s is damaged and is not used.", path)


def _read_chunk(path: Path, series: str, first: int, shape: tuple[int, int]) -> np.ndarray | None:
    try:
        with path.open("rb") as file, np.load(file) as chunk:  # reading checks the zip's CRC
            rows = chunk["rows"]
            belongs = chunk["series"] == series and chunk["first"] == first
    except Exception:  # a damaged zip fails in many ways
        return None
    return rows if belongs and rows.shape == shape else None
