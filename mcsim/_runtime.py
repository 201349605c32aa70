"""What the process may use of its machine, and what importing mcsim sets."""

import contextlib
import gc
import importlib.util
import os
import sys
from collections.abc import Iterator
from importlib.machinery import ModuleSpec
from types import ModuleType
from typing import Any

_CORE_LIMITS = ("MCSIM_CORES", "SLURM_CPUS_PER_TASK", "SLURM_CPUS_ON_NODE")
_OBJECTS_A_COLLECTION = 100_000
_M_ARENA_MAX = -8  # of malloc.h


def allotted_cores() -> int:
    """The cores that this process may use, after CPU affinity, SLURM and MCSIM_CORES."""
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    limits = [os.environ.get(name, "") for name in _CORE_LIMITS]
    return min([cores or 1, *(int(text) for text in limits if text.isdigit() and int(text) > 0)])


def available_memory() -> int:
    """Bytes of host memory that can be used without swapping."""
    from mcsim._memory import room  # psutil takes a moment to import

    return room()[0]


def address_limit() -> int | None:
    """The bytes that `ulimit -v` allows, if it is set and enforced."""
    if sys.platform != "linux":
        return None
    import resource

    limit = resource.getrlimit(resource.RLIMIT_AS)[0]
    return None if limit == resource.RLIM_INFINITY else limit


def spare_addresses() -> None:
    """glibc reserves 64 MiB for each thread, until a library or a stack finds no room."""
    if address_limit() is not None and "MALLOC_ARENA_MAX" not in os.environ:
        import ctypes

        with contextlib.suppress(AttributeError):  # another C library
            ctypes.CDLL(None).mallopt(_M_ARENA_MAX, 1)


def do_without_flock() -> None:
    """HDF5 refuses to write where it cannot lock, as on NFS. It reads this setting when it starts.

    A run folder has its own lock, and its files are replaced whole.
    """
    os.environ.setdefault("HDF5_USE_FILE_LOCKING", "FALSE")


@contextlib.contextmanager
def few_collections() -> Iterator[None]:
    """Imports and traces make many objects that stay, which the garbage collector walks in vain."""
    thresholds = gc.get_threshold()
    gc.set_threshold(thresholds[0] and max(thresholds[0], _OBJECTS_A_COLLECTION))  # 0 means never
    try:
        yield
    finally:
        gc.set_threshold(*thresholds)


def visible_gpus() -> list[str]:
    """The GPUs' names for CUDA_VISIBLE_DEVICES, found without starting any of them."""
    import subprocess

    if (named := os.environ.get("CUDA_VISIBLE_DEVICES")) is not None:
        return [name for name in map(str.strip, named.split(",")) if name not in ("", "-1")]
    try:
        command = ["nvidia-smi", "--query-gpu=uuid", "--format=csv,noheader"]
        return subprocess.check_output(command, text=True, timeout=60).split()
    except (OSError, subprocess.SubprocessError):
        return []


def turn_float64_on() -> None:
    """Turn float64 on now if JAX is loaded, and else once it is.

    Importing JAX takes a second that `mcsim --help` and Python studies should not pay, and its
    environment variable would reach every child process.
    """
    if "jax" in sys.modules:
        sys.modules["jax"].config.update("jax_enable_x64", True)
    else:
        sys.meta_path.insert(0, _JaxWatcher())


class _JaxWatcher:
    """Lets the other finders find JAX, and turns float64 on when it has been imported."""

    searching = False

    def find_spec(self, name: str, *_: Any, **__: Any) -> ModuleSpec | None:
        if name != "jax" or self.searching:
            return None
        self.searching = True
        try:
            spec: Any = importlib.util.find_spec(name)
        finally:
            self.searching = False
        if spec is not None:
            execute = spec.loader.exec_module

            def execute_and_set(module: ModuleType) -> None:
                execute(module)
                module.config.update("jax_enable_x64", True)

            spec.loader.exec_module = execute_and_set
        return spec
