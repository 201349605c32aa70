"""Unpack a compressed table, within the limit on its size."""

import bz2
import contextlib
import gzip
import lzma
import tarfile
import zipfile
import zlib
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path, PurePosixPath
from typing import IO, Any

from mcsim.model import DataError
from mcsim.model.errors import unknown

# A census of a million firms over twenty years, with twenty columns, is about 4 GiB as CSV.
LARGEST_FILE = 32 * 2**30

_STREAMS: dict[bytes, Callable[[Path], Any]] = {
    b"\x1f\x8b": gzip.open,
    b"\xfd7zXZ\x00": lzma.open,
    **{b"BZh%d1AY&SY" % level: bz2.open for level in range(1, 10)},
}
_TABLES = ".csv .tsv .tab .dta .sav .zsav .sas7bdat .xpt .rds .rda .rdata .parquet .xlsx .gz"
_DAMAGED = zipfile.BadZipFile, tarfile.TarError, lzma.LZMAError, zlib.error, EOFError, RuntimeError
_PIECE = 2**22


def check_size(name: str, size: int) -> None:
    """Refuse a table beyond the limit."""
    if size > LARGEST_FILE:
        raise DataError(
            f"{name} holds more than is allowed: the limit is {LARGEST_FILE / 2**30:.3g} GiB, "
            "after unpacking. Keep only the columns and the industry that you need."
        )


def unpack(file: Path, name: str, folder: Path, wanted: str | None) -> tuple[Path, bool] | None:
    """The content in a new folder, and whether `wanted` chose it. None if it is not packed."""
    try:
        with _content(file, name, wanted) as (source, member):
            if source is None:
                return None
            folder.mkdir()
            # Only the ending is taken from the archive, so it cannot choose where to write.
            target, size = folder / f"table{PurePosixPath(member).suffix[:12]}", 0
            with target.open("wb") as unpacked:
                while piece := source.read(_PIECE):  # the size that it declares may be false
                    check_size(name, size := size + len(piece))
                    unpacked.write(piece)
    except _DAMAGED as error:
        raise DataError(f"Cannot unpack {name}; it may be damaged ({error}).") from error
    return target, wanted in (member, PurePosixPath(member).name)


@contextlib.contextmanager
def _content(file: Path, name: str, wanted: str | None) -> Iterator[tuple[IO[bytes] | None, str]]:
    with file.open("rb") as opened:
        start = opened.read(262)
    opener = next((each for mark, each in _STREAMS.items() if start.startswith(mark)), None)
    if opener is not None:
        with opener(file) as stream:
            yield stream, file.stem
    elif start.startswith(b"PK\x03\x04"):
        with zipfile.ZipFile(file) as archive:
            check_size(name, sum(each.file_size for each in archive.infolist()))
            members = [each.filename for each in archive.infolist() if not each.is_dir()]
            if "[Content_Types].xml" in members:  # a workbook
                yield None, ""
            else:
                with archive.open(member := _the_table(members, name, wanted)) as stream:
                    yield stream, member
    elif start[257:] == b"ustar" and b"\0" in start:
        with tarfile.open(file) as bundle:
            member = _the_table([each.name for each in bundle if each.isfile()], name, wanted)
            yield bundle.extractfile(member), member
    else:
        yield None, ""


def _the_table(members: Sequence[str], name: str, wanted: str | None) -> str:
    paths = [PurePosixPath(each) for each in members]
    visible = [each for each in paths if each.name[0] != "." and "__MACOSX" not in each.parts]
    named = [each for each in visible if wanted in (str(each), each.name)]
    tables = [each for each in visible if each.suffix.lower() in _TABLES.split()]
    texts = [each for each in visible if not each.stem.lower().startswith(("readme", "licen"))]
    if len(found := named or tables or texts) == 1:
        return members[paths.index(found[0])]
    if not found:
        raise DataError(f"{name} holds no table.")
    if wanted is not None and not named:
        raise DataError(unknown(f"file in {name}", wanted, found))
    listed = ", ".join(map(str, found[:10]))
    raise DataError(f"{name} holds {len(found)} files ({listed}). Choose one with --sheet.")
