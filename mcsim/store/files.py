"""Writing files so that a reader sees the old one or the new one, never a part."""

import contextlib
import errno
import os
import shutil
import uuid
from collections.abc import Callable
from pathlib import Path

from mcsim.model import FolderError

PARTIAL_SUFFIX = ".partial"


class WriteError(FolderError):
    """A file could not be written, and is as it was."""


def write_atomically(path: Path, write: Callable[[Path], object]) -> None:
    """Write beside the target, then rename. A failure leaves the target as it was."""
    partial = path.with_name(f".{path.name}.{uuid.uuid4().hex[:12]}{PARTIAL_SUFFIX}")
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        write(partial)
        with partial.open("r+b") as file:
            os.fsync(file.fileno())
        partial.replace(path)
    except (OSError, RuntimeError) as error:  # netCDF reports a failed write as a RuntimeError
        raise WriteError(f"Cannot write {path}: {_cause(error, path)}.") from error
    finally:
        with contextlib.suppress(OSError):
            partial.unlink(missing_ok=True)


def _cause(error: Exception, path: Path) -> str:
    full = getattr(error, "errno", None) in (errno.ENOSPC, errno.EDQUOT)
    with contextlib.suppress(OSError):
        full = full or shutil.disk_usage(path.parent).free < 2**16
    if full:
        return "the disk is full"
    if isinstance(error, RuntimeError):
        return f"{error}, which usually means a full disk or a quota"
    return getattr(error, "strerror", None) or str(error)


def write_text(path: Path, text: str) -> None:
    """Write UTF-8 text: atomically, unless it goes to a device or a pipe."""
    if _is_stream(path):
        with path.open("ab") as stream:
            stream.write(text.encode())
    else:
        write_atomically(path, lambda partial: partial.write_bytes(text.encode()))


def _is_stream(path: Path) -> bool:
    """A rename would put a file in its place. /dev/stdout may lead to a file, and is one too."""
    is_standard = path.parent.as_posix() in ("/dev", "/dev/fd") and path.is_file()
    return is_standard or path.is_char_device() or path.is_fifo()


def check_writable(path: Path) -> None:
    """Refuse a target before time is spent on its content. Its folders need not exist yet."""
    if _is_stream(path):
        return
    nearest = next(folder for folder in path.absolute().parents if folder.exists())
    if path.is_dir():
        cause = "it is a folder"
    elif not nearest.is_dir():
        cause = f"{nearest} is not a folder"
    elif not os.access(nearest, os.W_OK):
        cause = f"there is no permission to write in {nearest}"
    else:
        return
    raise WriteError(f"Cannot write {path}: {cause}.")
