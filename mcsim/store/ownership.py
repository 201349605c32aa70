"""Whether mcsim wrote a file. Its names are common ones, and it never replaces somebody else's."""

import json
import re
from pathlib import Path
from typing import Any

from mcsim.model.hashes import DIGEST_LENGTH
from mcsim.store import netcdf
from mcsim.store.checkpoints import CHUNK_NAME
from mcsim.store.files import PARTIAL_SUFFIX

_PARTIAL = re.compile(rf"\..+\.[0-9a-f]{{12}}{re.escape(PARTIAL_SUFFIX)}")
_DIGEST = "[0-9a-f]" * DIGEST_LENGTH
_COMPARISON_COLUMNS = (b"published", b"reproduced", b"within_tolerance", b"verdict")


def _start_of(path: Path) -> bytes:
    try:
        with path.open("rb") as file:
            return file.readline(1000)
    except OSError:
        return b""


def is_manifest(path: Path) -> bool:
    """Whether a file starts as our manifest does."""
    return bool(re.match(rb'\{"format_version": \d+, "axes": ', _start_of(path)))


def is_run_folder(manifest: Path, checkpoints: Path) -> bool:
    """Whether it has our manifest. If that is lost or damaged, its start or a checkpoint tells."""
    try:
        fields = json.loads(manifest.read_bytes())
    except (OSError, ValueError):
        return is_manifest(manifest) or bool(checkpoint_files(checkpoints))
    return isinstance(fields, dict) and {"format_version", "axes", "series"} <= fields.keys()


def is_comparison(path: Path) -> bool:
    """Whether a CSV file has the columns of a comparison with published values."""
    return set(_COMPARISON_COLUMNS) <= set(_start_of(path).strip().split(b","))


def is_scoreboard(path: Path) -> bool:
    """Whether a Markdown file starts with the table of verdicts."""
    return _start_of(path).startswith(
        (b"| table | entries | agree |", b"| table | design | numbers |")
    )


def attributes_of(path: Path) -> dict[Any, Any] | None:
    """The attributes of a netCDF file, or None if it cannot be read."""
    try:
        with netcdf.opened(path, create_default_indexes=False) as cube:
            return cube.attrs
    except (OSError, RuntimeError, ValueError):
        return None


def leftovers(folder: Path) -> list[Path]:
    """The files that a killed process was writing."""
    return [path for path in folder.glob(".*") if _PARTIAL.fullmatch(path.name)]


def checkpoint_files(checkpoints: Path) -> list[Path]:
    """The checkpoints of all series, with those that a killed process was writing."""
    return [
        path
        for path in checkpoints.glob(f"{_DIGEST}/*")
        if CHUNK_NAME.fullmatch(path.name)
        or (_PARTIAL.fullmatch(path.name) and CHUNK_NAME.match(path.name[1:]))
    ]


def source_files(sources: Path) -> list[Path]:
    """The copies of the user's files."""
    return list(sources.glob(f"{_DIGEST}-*"))
