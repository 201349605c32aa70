"""The files whose names stand in the user's code, and hashes of what they hold."""

import functools
import hashlib
import os
from collections.abc import Iterable
from pathlib import Path

from mcsim.model.hashes import DIGEST_LENGTH


def named_files(texts: Iterable[str]) -> list[Path]:
    """Those of these strings that are the paths of files."""
    return [Path(text) for text in sorted(texts) if os.path.isfile(text)]  # noqa: PTH113


def hash_of_file(path: Path) -> str:
    """A hash of its bytes. It is empty if the file cannot be read."""
    try:
        status = path.stat()
        return _hash(path.absolute(), status.st_size, status.st_mtime_ns, status.st_ctime_ns)
    except OSError:
        return ""


@functools.lru_cache(maxsize=1024)
def _hash(path: Path, *size_and_times: int) -> str:
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()[:DIGEST_LENGTH]
