"""The rows of consecutive replications, as the engine hands them to the store."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from mcsim.model.layout import Layout

# Of a sample's observed part, its latent part and its truth: for each, one that rounding hardly
# moves, and then one of the last digits.
CHECKSUMS = 6


@dataclass(frozen=True)
class Block:
    """Rows of one series.

    Attributes:
        layout: None if it is the series' own. A Python estimator has none in advance.
        messages: Why fits failed, by replication.
        warnings: The first text of each kind of warning.
        traceback: That of the first exception. It is not stored.
        checksums: Those of each row's sample, with NaN where one is not known. Formats 1 and 2
            have none.
        ignores_name: Whether a Python estimator is known to have drawn no random number. Those
            would depend on its name.
        device: The devices that have just computed it, in words.
    """

    series: str
    first: int
    rows: np.ndarray
    layout: Layout | None = None
    messages: Mapping[int, str] = field(default_factory=dict)
    warnings: Mapping[str, str] = field(default_factory=dict)
    traceback: str = ""
    checksums: np.ndarray | None = None
    ignores_name: bool = False
    device: str = ""

    @property
    def stop(self) -> int:
        """One past its last replication."""
        return self.first + len(self.rows)

    def between(self, start: int, stop: int) -> "Block":
        """Some of its replications."""
        if (start, stop) == (self.first, self.stop):
            return self
        messages = {at: text for at, text in self.messages.items() if start <= at < stop}
        part = slice(start - self.first, stop - self.first)
        checksums = None if self.checksums is None else self.checksums[part]
        return replace(
            self, first=start, rows=self.rows[part], messages=messages, checksums=checksums
        )

    def up_to(self, stop: int) -> "Block":
        """Its first replications, without the labels that only later ones report."""
        kept = self.between(self.first, stop)
        if self.layout is None or kept is self:
            return kept
        is_later = np.isnan(kept.rows).all(axis=0) & ~np.isnan(self.rows).all(axis=0)
        is_later[self.layout.columns_of("seconds")] = False
        return kept.without(is_later)

    def without(self, unwanted: np.ndarray) -> "Block":
        """Less each label of its own layout whose columns are all unwanted."""
        assert self.layout is not None
        layout, columns = self.layout.without(unwanted)
        return replace(self, rows=self.rows[:, columns], layout=layout)

    def by_parameter(self, variable: str) -> dict[str, np.ndarray]:
        """The columns of a variable of its own layout; of several methods, the largest."""
        assert self.layout is not None
        if (labels := self.layout.variables.get(variable)) is None:
            return {}
        values = self.rows[:, self.layout.columns_of(variable)].T
        values = values.reshape(*map(len, labels.values()), len(self.rows))
        others = tuple(axis for axis, name in enumerate(labels) if name != "parameter")
        return dict(zip(labels["parameter"], np.fmax.reduce(values, others), strict=True))

    def stretches(self, wanted: np.ndarray) -> list["Block"]:
        """The rows that are wanted, as blocks of consecutive replications."""
        edges = self.first + np.flatnonzero(np.diff(wanted, prepend=False, append=False))
        return [self.between(start, stop) for start, stop in edges.reshape(-1, 2).tolist()]


def joined(blocks: Sequence[Block]) -> Block:
    """The rows of these blocks one below the other, in a layout that holds them all."""
    layouts = [block.layout for block in blocks if block.layout is not None]
    layout = Layout.union(layouts) if layouts else None
    parts = [b.layout.spread(b.rows, layout) if layout and b.layout else b.rows for b in blocks]
    checksums = [block.checksums for block in blocks if block.checksums is not None]
    return Block(
        blocks[0].series,
        blocks[0].first,
        np.concatenate(parts),
        layout,
        {at: text for block in blocks for at, text in block.messages.items()},
        {kind: text for block in reversed(blocks) for kind, text in block.warnings.items()},
        next((block.traceback for block in blocks if block.traceback), ""),
        np.concatenate(checksums) if len(checksums) == len(blocks) else None,
        all(block.ignores_name for block in blocks),
    )
