"""Compiled programs on disk. JAX's own cache is one for the process, and so is the user's."""

import contextlib
import hashlib
import os
import platform
import uuid
import zlib
from functools import cache
from pathlib import Path

import platformdirs

_MOST_BYTES = 2**31


def read(key: str) -> bytes | None:
    """A program, unless it is absent or damaged."""
    try:
        if (kept := folder()) is None:
            return None
        data = zlib.decompress((kept / key).read_bytes())  # this checks its sum
    except (OSError, zlib.error):
        return None
    with contextlib.suppress(OSError):
        os.utime(kept / key)
    return data


def write(key: str, data: bytes) -> None:
    """Keep a program, and drop those unused for longest. A read-only home only costs time."""
    if (kept := folder()) is None:
        return
    partial = kept / f"{key}.{uuid.uuid4().hex}"
    with contextlib.suppress(OSError):
        kept.mkdir(mode=0o700, parents=True, exist_ok=True)
        try:
            partial.write_bytes(zlib.compress(data, 1))
            partial.replace(kept / key)
        finally:
            partial.unlink(missing_ok=True)
        total = 0
        files = {path: path.stat() for path in kept.iterdir()}
        for path in sorted(files, key=lambda path: -files[path].st_mtime):
            total += files[path].st_size
            if total > _MOST_BYTES:
                path.unlink()


def folder() -> Path | None:
    """Where the programs for this processor are kept. None if the cache is turned off."""
    root = os.environ.get("MCSIM_CACHE_DIR", platformdirs.user_cache_dir("mcsim"))
    return Path(root, f"programs-{_processor_name()}") if root else None


@cache
def _processor_name() -> str:
    """Nodes of a cluster share a home folder but not an instruction set."""
    features = platform.machine() + platform.processor()
    if (cpuinfo := Path("/proc/cpuinfo")).exists():
        lines = cpuinfo.read_text().splitlines()
        features += next((line for line in lines if line.startswith(("flags", "Features"))), "")
    return hashlib.sha256(features.encode()).hexdigest()[:8]
