"""The memory that this process may still take. psutil alone knows only the host's."""

import contextlib
import os
import sys
from collections.abc import Iterator
from functools import cache
from pathlib import Path

import psutil

_PROC = Path("/proc/self")
# The limit, the use, and the page cache that would be given up, in versions 2 and 1 of cgroups.
_CGROUP_FILES = (
    ("memory.max", "memory.current", ("inactive_file", "active_file")),
    (
        "memory.limit_in_bytes",
        "memory.usage_in_bytes",
        ("total_inactive_file", "total_active_file"),
    ),
)


def room() -> tuple[int, str]:
    """The bytes that are free without swapping, and under which limit."""
    host = int(psutil.virtual_memory().available), "on this machine"
    free, limit = min([host, *_under_cgroups(), *_under_slurm(), *_under_ulimit()])
    return max(free, 0), limit


def shortage(needed: int) -> str | None:
    """A phrase that compares the need with the free memory, or None if there is enough."""
    free, limit = room()
    if needed <= free:
        return None
    unit, name = (2**30, "GiB") if needed >= 2**30 else (2**20, "MiB")
    return f"{needed / unit:,.1f} {name} of memory, and {free / unit:,.1f} {name} are free {limit}"


def _under_cgroups() -> Iterator[tuple[int, str]]:
    for folder in _cgroup_folders(_PROC):
        for limit, use, cached in _CGROUP_FILES:
            with contextlib.suppress(OSError, ValueError):  # no limit is written as "max"
                free = int((folder / limit).read_text()) - int((folder / use).read_text())
                lines = map(str.split, (folder / "memory.stat").read_text().splitlines())
                free += sum(int(count) for name, count in lines if name in cached)
                yield free, "under the limit of this job or container"


@cache
def _cgroup_folders(proc: Path) -> list[Path]:
    """The folders of this process's cgroup and its parents, since any may have the limit."""
    try:
        groups = [line.split(":", 2) for line in (proc / "cgroup").read_text().splitlines()]
        mounts = [line.split() for line in (proc / "mountinfo").read_text().splitlines()]
    except (OSError, ValueError):
        return []
    folders = []
    for _, controllers, group in groups:
        for mount in mounts:
            kind, options, root, point = mount[-3], mount[-1].split(","), mount[3], mount[4]
            is_first = kind == "cgroup" and "memory" in {*options} & {*controllers.split(",")}
            if is_first or (kind == "cgroup2" and not controllers):
                # A container has its own group mounted as the root.
                own = Path(group).relative_to(root) if Path(group).is_relative_to(root) else Path()
                folders += [Path(point, each) for each in (own, *own.parents)]
    return folders


def _under_slurm() -> Iterator[tuple[int, str]]:
    """Some clusters enforce the request by polling, and not with a cgroup."""

    def number(name: str) -> int:
        text = os.environ.get(f"SLURM_{name}", "")
        return int(text) if text.isdigit() else 0

    if megabytes := number("MEM_PER_NODE") or number("MEM_PER_CPU") * number("CPUS_ON_NODE"):
        used, here = 0, psutil.Process()
        for process in (here, *here.children(recursive=True)):
            with contextlib.suppress(psutil.Error):
                used += process.memory_info().rss
        yield megabytes * 2**20 - used, "of what SLURM has granted"


def _under_ulimit() -> Iterator[tuple[int, str]]:
    if sys.platform != "linux":  # macOS does not enforce these, and Windows has none
        return
    import resource

    for kind, field in ((resource.RLIMIT_AS, "vms"), (resource.RLIMIT_DATA, "data")):
        if (limit := resource.getrlimit(kind)[0]) != resource.RLIM_INFINITY:
            yield limit - getattr(psutil.Process().memory_info(), field), "under ulimit"
