"""The files of a package, and the list of their hashes."""

import hashlib
from collections.abc import Iterator
from pathlib import Path

from mcsim.report.runs import Run

CODE, RESULTS, HASHES = "code", "results", "SHA256SUMS"


def tables_of(run: Run) -> Iterator[tuple[str, str, dict[str, str]]]:
    """For each table its path without a suffix, its caption, and its text by suffix."""
    for number, table in enumerate(run.tables(), 1):
        texts = {".tex": table.to_latex(), ".md": table.to_markdown(), ".csv": table.to_csv()}
        yield f"tables/table-{number}", str(table.caption) or "Performance", texts


def hashes_of(root: Path) -> dict[str, str]:
    """The SHA-256 of every file but the list itself."""
    hashes = {}
    for path in sorted(filter(Path.is_file, root.rglob("*"))):
        with path.open("rb") as file:
            hashes[path.relative_to(root).as_posix()] = hashlib.file_digest(
                file, "sha256"
            ).hexdigest()
    return {name: value for name, value in hashes.items() if name != HASHES}


def write_hashes(root: Path) -> None:
    """Write the list as `sha256sum` does."""
    lines = "".join(f"{value}  {name}\n" for name, value in hashes_of(root).items())
    (root / HASHES).write_bytes(lines.encode())


def read_hashes(root: Path) -> dict[str, str]:
    """The inverse of `write_hashes`."""
    lines = (root / HASHES).read_text(encoding="utf-8").splitlines()
    return {name: value for value, _, name in (line.partition("  ") for line in lines if line)}
