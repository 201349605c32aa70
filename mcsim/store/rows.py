"""The rows computed so far, in memory and as checkpoints."""

import json
import logging
import re
import sys
from collections import defaultdict
from collections.abc import Callable, Iterator, Mapping
from pathlib import Path
from typing import Any

import numpy as np

from mcsim.model.blocks import Block, joined
from mcsim.model.layout import Layout
from mcsim.store.files import write_atomically

CHUNK_NAME = re.compile(r"(\d+)-(\d+)\.npz")
_log = logging.getLogger("mcsim")


class Rows:
    """Rows by series and replication. With a folder, `save` makes new ones durable."""

    def __init__(
        self, folder: Path | None = None, before_writing: Callable[[], None] = lambda: None
    ) -> None:
        self._folder = folder
        self._before_writing = before_writing
        self._blocks: dict[str, list[Block]] = defaultdict(list)
        self._unsaved: dict[str, list[Block]] = defaultdict(list)
        self._read: set[Path] = set()

    def add(self, block: Block) -> None:
        """Take the rows of consecutive replications."""
        self._blocks[block.series].append(block)
        if self._folder is not None:
            self._unsaved[block.series].append(block)

    def blocks(self, series: str, stop: int = sys.maxsize) -> Iterator[Block]:
        """The stored rows of the replications below `stop`, in order and once each."""
        reached = 0
        for block in sorted(self._blocks[series], key=lambda block: block.first):
            start, end = max(block.first, reached), min(block.stop, stop)
            if start < end:
                yield block.between(start, end)
                reached = end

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
        for block in self.blocks(series, wanted.stop):
            gaps.append(range(reached, block.first))
            reached = max(reached, block.stop)
        return tuple(gap for gap in [*gaps, range(reached, wanted.stop)] if gap)

    def reach(self) -> int:
        """One past the highest replication of any series."""
        return max((block.stop for series in self._blocks.values() for block in series), default=0)

    def release(self) -> None:
        """Free the memory of the rows, once they are saved and in a cube."""
        self._blocks.clear()
        self._read.clear()

    def save(self) -> None:
        """Write one checkpoint for each run of new rows."""
        self._before_writing()
        for series in list(self._unsaved):
            runs: list[list[Block]] = []
            for block in sorted(self._unsaved[series], key=lambda block: block.first):
                if not runs or block.first != runs[-1][-1].stop:
                    runs.append([])
                runs[-1].append(block)
            for run in runs:
                self._write(joined(run))
            del self._unsaved[series]

    def _write(self, block: Block) -> None:
        assert self._folder is not None
        path = self._folder / block.series / f"{block.first}-{block.stop}.npz"
        fields: dict[str, Any] = {"rows": block.rows, "series": block.series, "first": block.first}
        if block.layout or block.messages or block.warnings:
            layout = block.layout and block.layout.variables
            notes = {"layout": layout, "messages": block.messages, "warnings": block.warnings}
            fields["notes"] = np.bytes_(json.dumps(notes))

        def write(partial: Path) -> None:
            # Wide rows are rejection surfaces, which compress a hundredfold; estimates do not.
            store = np.savez_compressed if block.rows.shape[1] > 200 else np.savez
            with partial.open("wb") as file:
                store(file, **fields)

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
                replications = range(*map(int, name.groups()))
                if (block := _read_chunk(path, series, replications, width)) is not None:
                    self._blocks[series].append(block)
                    self._read.add(path)
                elif self.missing(series, replications):
                    _log.warning("The checkpoint %s is damaged and is not used.", path)


def _read_chunk(path: Path, series: str, replications: range, width: int) -> Block | None:
    try:
        with path.open("rb") as file, np.load(file) as chunk:  # reading checks the zip's CRC
            rows = chunk["rows"]
            belongs = chunk["series"] == series and chunk["first"] == replications.start
            notes = json.loads(chunk["notes"].item()) if "notes" in chunk else {}
    except Exception:  # a damaged zip fails in many ways
        return None
    layout = Layout(notes["layout"]) if notes.get("layout") else None
    if not belongs or rows.shape != (len(replications), layout.width if layout else width):
        return None
    messages = {int(at): text for at, text in notes.get("messages", {}).items()}
    return Block(series, replications.start, rows, layout, messages, notes.get("warnings", {}))
