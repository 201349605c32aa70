"""A file with the rows of consecutive replications of one series."""

import json
import re
from collections.abc import Collection
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from mcsim.model.blocks import CHECKSUMS, Block
from mcsim.model.layout import Layout
from mcsim.store.files import write_atomically

CHUNK_NAME = re.compile(r"(\d+)-(\d+)\.npz")


class Machine(NamedTuple):
    """A machine that has computed rows."""

    host: str
    processor: str
    device: str
    cores: int

    def __str__(self) -> str:
        return f"{self.host}: {self.device}, {self.cores} core(s) of {self.processor}"


def listed(folder: Path) -> dict[Path, range]:
    """The checkpoints of a series in order, each before any that it covers."""
    names = ((path, CHUNK_NAME.fullmatch(path.name)) for path in folder.glob("*.npz"))
    found = {path: range(*map(int, name.groups())) for path, name in names if name}
    return dict(sorted(found.items(), key=lambda item: (item[1].start, -item[1].stop)))


def first_of(path: Path) -> int:
    """The first replication of a checkpoint, or of one that was never completed."""
    return int(path.name.lstrip(".").partition("-")[0])


def write(folder: Path, block: Block, machines: Collection[Machine]) -> Path:
    """Write a checkpoint, atomically."""
    path = folder / f"{block.first}-{block.stop}.npz"
    fields: dict[str, Any] = {"rows": block.rows, "series": block.series, "first": block.first}
    fields["machines"] = np.bytes_(json.dumps(sorted(machines)))
    if block.checksums is not None:
        has_hidden = not np.isnan(block.checksums[:, 2:]).all()
        fields["checksums"] = block.checksums if has_hidden else block.checksums[:, :2]
    if block.layout or block.messages or block.warnings:
        layout = block.layout and block.layout.variables
        notes = {"layout": layout, "messages": block.messages, "warnings": block.warnings}
        fields["notes"] = np.bytes_(json.dumps(notes | {"ignores_name": block.ignores_name}))

    def to(partial: Path) -> None:
        # Wide rows are rejection surfaces, which compress a hundredfold; estimates do not.
        store = np.savez_compressed if block.rows.shape[1] > 200 else np.savez
        with partial.open("wb") as file:
            store(file, **fields)

    write_atomically(path, to)
    return path


def read(path: Path, replications: range, width: int) -> tuple[Block, list[Machine]] | None:
    """A checkpoint, or None if it is damaged. Raises `FileNotFoundError` if it has been merged."""
    series = path.parent.name
    try:
        with path.open("rb") as file, np.load(file) as chunk:  # reading checks the zip's CRC
            rows, checksums = chunk["rows"], chunk.get("checksums")
            belongs = chunk["series"] == series and chunk["first"] == replications.start
            notes = json.loads(chunk["notes"].item()) if "notes" in chunk else {}
            machines = json.loads(chunk["machines"].item()) if "machines" in chunk else []
    except MemoryError:
        raise
    except Exception as error:  # a damaged zip fails in many ways
        if not path.exists():
            raise FileNotFoundError(path) from error
        return None
    layout = Layout(notes["layout"]) if notes.get("layout") else None
    if not belongs or rows.shape != (len(replications), layout.width if layout else width):
        return None
    if checksums is not None:
        checksums = np.pad(
            checksums, [(0, 0), (0, CHECKSUMS - checksums.shape[1])], constant_values=np.nan
        )
    messages = {int(at): text for at, text in notes.get("messages", {}).items()}
    block = Block(series, replications.start, rows, layout, messages, notes.get("warnings", {}))
    block = replace(block, checksums=checksums, ignores_name=notes.get("ignores_name", False))
    return block, [Machine(*each) for each in machines]
