"""Unpack a compressed table with fsspec, by its suffix and within the limit on its size."""

import contextlib
import lzma
from collections.abc import Sequence
from pathlib import Path, PurePosixPath
from typing import IO

import fsspec
from fsspec.core import OpenFile

from mcsim.model import DataError
from mcsim.model.errors import unknown

# A census of a million firms over twenty years, with twenty columns, is about 4 GiB as CSV.
LARGEST_FILE = 32 * 2**30

_TABLES = ".csv .tsv .tab .dta .sav .zsav .sas7bdat .xpt .rds .rda .rdata .parquet .xlsx"
_TARS = (".tar", ".tgz", ".tar.gz", ".tar.bz2", ".tar.xz")
_PIECE = 2**22


def check_size(shown: str, size: int) -> None:
    """Refuse a table beyond the limit."""
    if size > LARGEST_FILE:
        raise DataError(
            f"{shown} holds more than is allowed: the limit is {LARGEST_FILE / 2**30:.3g} GiB, "
            "after unpacking. Keep only the columns and the industry that you need."
        )


def unpack(file: Path, shown: str, folder: Path, wanted: str | None) -> tuple[Path, bool]:
    """The plain table, copied into `folder` if it is packed, and whether `wanted` chose it."""
    name, chosen = file.name.lower(), False
    if name.endswith((".zip", *_TARS)):
        with file.open("rb") as opened:
            if name.endswith(".zip"):
                archive = fsspec.filesystem("zip", fo=opened)
            else:
                compression = "gzip" if name.endswith(".tgz") else None  # it infers the others
                archive = fsspec.filesystem("tar", fo=opened, compression=compression)
            member = _the_table(archive.find(""), shown, wanted)
            name, chosen = member.lower(), wanted in (member, PurePosixPath(member).name)
            file = _copy(archive.open(member), folder / "member", shown)
    elif name.endswith((".gz", ".bz2", ".xz")):
        name, file = file.stem.lower(), _decompress(file, "infer", folder / "stream", shown)
    if name.endswith((".rds", ".rda", ".rdata")):
        # R's suffixes do not say which compression it used, and rdata would unpack without a limit.
        for compression in ("gzip", "bz2", "xz"):
            with contextlib.suppress(OSError, lzma.LZMAError):
                return _decompress(file, compression, folder / "r", shown), chosen
    return file, chosen


def _decompress(file: Path, compression: str, target: Path, shown: str) -> Path:
    # fsspec.open would take a name such as panel[1].csv.gz for a pattern.
    with OpenFile(fsspec.filesystem("file"), str(file), compression=compression) as source:
        return _copy(source, target, shown)


def _copy(source: IO[bytes], target: Path, shown: str) -> Path:
    """Count the bytes while copying, since the size that a packed file declares may be false."""
    with source, target.open("wb") as unpacked:
        while piece := source.read(_PIECE):
            check_size(shown, unpacked.tell() + len(piece))
            unpacked.write(piece)
    return target


def _the_table(members: Sequence[str], shown: str, wanted: str | None) -> str:
    """The wanted file of an archive, or else the only one that can be a table."""
    paths = [PurePosixPath(each) for each in members]
    visible = [each for each in paths if each.name[0] != "." and "__MACOSX" not in each.parts]
    named = [each for each in visible if wanted in (str(each), each.name)]
    tables = [each for each in visible if each.suffix.lower() in _TABLES.split()]
    texts = [each for each in visible if not each.stem.lower().startswith(("readme", "licen"))]
    if len(found := named or tables or texts) == 1:
        return members[paths.index(found[0])]
    if not found:
        raise DataError(f"{shown} holds no table.")
    if wanted is not None and not named:
        raise DataError(unknown(f"file in {shown}", wanted, found))
    listed = ", ".join(map(str, found[:10]))
    raise DataError(f"{shown} holds {len(found)} files ({listed}). Choose one with --sheet.")
