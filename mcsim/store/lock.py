"""One writer for a run folder, also on file systems that have no `flock`.

The holder is whoever has created the file `.lock.N` with the highest N, and touches it regularly.
A dead holder's file is outbid, not removed, so two takers cannot both win. The soft locks of
`filelock` never expire across machines, and those of `flufl.lock` need hard links.
"""

import contextlib
import json
import logging
import os
import re
import socket
import tempfile
import threading
import time
import uuid
from pathlib import Path
from typing import Any

import psutil

from mcsim.model import FolderError

SECONDS_OF_SILENCE = 30.0  # after which a holder that cannot be seen counts as dead
_SECONDS_BETWEEN_TOUCHES = 2.0
_NAME = re.compile(r"\.lock\.(\d+)")
_log = logging.getLogger("mcsim")


class Lock:
    """Holds a folder inside a `with` block."""

    def __init__(self, folder: Path) -> None:
        self._folder = folder.absolute()
        self._released = threading.Event()
        self._token = uuid.uuid4().hex
        self._written = b""

    def __enter__(self) -> "Lock":
        earlier = self._files()
        if earlier and not _has_died(newest := earlier[max(earlier)]):
            raise self._refusal(newest)
        self._file = self._folder / f".lock.{max(earlier, default=0) + 1}"
        try:
            self._file.touch(exist_ok=False)
        except FileExistsError:
            raise self._refusal(self._file) from None
        # The folder may have changed hands twice since the look above.
        for rival in set(self._files().values()) - {self._file, *earlier.values()}:
            self._file.unlink(missing_ok=True)
            raise self._refusal(rival)
        with contextlib.suppress(OSError):  # a full disk is reported by the first real write
            self._file.write_text(json.dumps(_this_process() | {"token": self._token}))
        self._written = self._file.read_bytes()
        for path in earlier.values():
            with contextlib.suppress(OSError):
                path.unlink()
        threading.Thread(target=self._keep_touching, daemon=True).start()
        return self

    def __exit__(self, *_: Any) -> None:
        self._released.set()
        with contextlib.suppress(OSError):
            if self._is_held():
                self._file.unlink()

    def check(self) -> None:
        """Raise if the folder has been taken over, as from a process that was suspended."""
        if not self._is_held():
            raise FolderError(
                f"This run no longer holds {self._folder}: another process has taken it over, or "
                "it was removed. Nothing more is written there."
            )

    def _is_held(self) -> bool:
        files = self._files()
        try:
            is_newest = bool(files) and files[max(files)] == self._file
            return is_newest and self._file.read_bytes() == self._written
        except FileNotFoundError:
            return False

    def _files(self) -> dict[int, Path]:
        names = ((_NAME.fullmatch(path.name), path) for path in self._folder.glob(".lock.*"))
        return {int(name[1]): path for name, path in names if name}

    def _keep_touching(self) -> None:
        while not self._released.wait(_SECONDS_BETWEEN_TOUCHES):
            with contextlib.suppress(OSError):
                os.utime(self._file)

    def _refusal(self, file: Path) -> FolderError:
        holder = _holder_of(file)
        who = f" (process {holder['pid']} on {holder['host']})" if holder else ""
        return FolderError(
            f"Another process is running a study in {self._folder}{who}. "
            "Wait for it, or choose another `out`."
        )


def _this_process() -> dict[str, Any]:
    # Containers can share a host's name and not its process ids.
    space = ""
    with contextlib.suppress(OSError):
        space = Path("/proc/sys/kernel/random/boot_id").read_text().strip()
        space += str(Path("/proc/self/ns/pid").readlink())
    started = psutil.Process().create_time()
    return {"host": socket.gethostname(), "space": space, "pid": os.getpid(), "started": started}


def _holder_of(file: Path) -> dict[str, Any]:
    try:
        fields = json.loads(file.read_bytes())
        return {name: fields[name] for name in ("host", "space", "pid", "started")}
    except (OSError, ValueError, KeyError, TypeError):
        return {}


def _has_died(file: Path) -> bool:
    holder, here = _holder_of(file), _this_process()
    if all(holder.get(name) == here[name] for name in ("host", "space")):
        try:
            process = psutil.Process(holder["pid"])
            if process.status() == psutil.STATUS_ZOMBIE:
                return True
            if process.create_time() == holder["started"]:
                return False
        except psutil.NoSuchProcess:
            return True
        except psutil.Error:
            pass
    try:
        return _stays_silent(file, holder.get("host", "another machine"))
    except FileNotFoundError:
        return True


def _stays_silent(file: Path, host: str) -> bool:
    touched = _last_touch(file)
    with tempfile.NamedTemporaryFile(dir=file.parent, prefix=".clock-") as probe:
        silent_for = os.fstat(probe.fileno()).st_mtime - touched  # both by the file server's clock
    # However old it looks, wait for a touch or two: some servers take their clients' times.
    seconds = max(SECONDS_OF_SILENCE - max(silent_for, 0), 2 * _SECONDS_BETWEEN_TOUCHES)
    _log.info("Waiting up to %.0f s to see whether the run on %s is alive.", seconds, host)
    deadline = time.monotonic() + seconds
    while _last_touch(file) == touched:
        if time.monotonic() > deadline:
            return True
        time.sleep(_SECONDS_BETWEEN_TOUCHES / 10)
    return False


def _last_touch(file: Path) -> float:
    with file.open("rb") as opened:  # NFS answers a plain stat from its cache
        return os.fstat(opened.fileno()).st_mtime
