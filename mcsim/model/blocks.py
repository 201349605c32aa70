"""The rows of consecutive replications, as the engine hands them to the store."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from mcsim.model.layout import Layout


@dataclass(frozen=True)
class Block:
    """Rows of one series.

    Attributes:
        layout: None if it is the series' own. A Python estimator has none in advance.
        messages: Why fits failed, by replication.
        warnings: The first text of each kind of warning.
        traceback: That of the first exception. It is not stored.
    """

    series: str
    first: int
    rows: np.ndarray
    layout: Layout | None = None
    messages: Mapping[int, str] = field(default_factory=dict)
    warnings: Mapping[str, str] = field(default_factory=dict)
    traceback: str = ""

    @property
    def stop(self) -> int:
        """One past its last replication."""
        return self.first + len(self.rows)

    def between(self, start: int, stop: int) -> "Block":
        """Some of its replications."""
        if (start, stop) == (self.first, self.stop):
            return self
        messages = {at: text for at, text in self.messages.items() if start <= at < stop}
        rows = self.rows[start - self.first : stop - self.first]
        return replace(self, first=start, rows=rows, messages=messages)


def joined(blocks: Sequence[Block]) -> Block:
    """The rows of these blocks one below the other, in a layout that holds them all."""
    layouts = [block.layout for block in blocks if block.layout is not None]
    layout = Layout.union(layouts) if layouts else None
    parts = [b.layout.spread(b.rows, layout) if layout and b.layout else b.rows for b in blocks]
    return Block(
        blocks[0].series,
        blocks[0].first,
        np.concatenate(parts),
        layout,
        {at: text for block in blocks for at, text in block.messages.items()},
        {kind: text for block in reversed(blocks) for kind, text in block.warnings.items()},
        next((block.traceback for block in blocks if block.traceback), ""),
    )
