"""What the process may use of its machine, and the few settings of JAX that mcsim needs."""

import contextlib
import importlib.util
import os
import sys
import threading
import traceback
from collections.abc import Callable, Iterator
from importlib.machinery import ModuleSpec
from types import ModuleType
from typing import Any

_CORE_LIMITS = ("MCSIM_CORES", "SLURM_CPUS_PER_TASK", "SLURM_CPUS_ON_NODE")
_M_ARENA_MAX = -8  # of malloc.h
_turn = threading.RLock()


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


def visible_gpus() -> list[str]:
    """Their names for CUDA_VISIBLE_DEVICES, found without starting any of them."""
    import subprocess

    if (named := os.environ.get("CUDA_VISIBLE_DEVICES")) is not None:
        return [name for name in map(str.strip, named.split(",")) if name not in ("", "-1")]
    try:
        command = ["nvidia-smi", "--query-gpu=uuid", "--format=csv,noheader"]
        return subprocess.check_output(command, text=True, timeout=60).split()
    except (OSError, subprocess.SubprocessError):
        return []


def turn_float64_on() -> None:
    """Now if JAX is loaded, and else once it is.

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


@contextlib.contextmanager
def standard_numbers() -> Iterator[None]:
    """Float64 and JAX's default random bits, whatever has been set since mcsim was imported.

    Threads take turns in here. A study sets more that belongs to the whole process, such as NumPy's
    generator, the filters of warnings and the threads of BLAS, and it uses every core anyway.
    """
    with contextlib.nullcontext() if _is_in_a_callback() else _turn, _float64_and_usual_bits():
        yield


def _is_in_a_callback() -> bool:
    """It runs on a thread of its own, perhaps for the study that has the turn and waits for it."""
    frames = traceback.walk_stack(sys._getframe())
    return any(frame.f_globals.get("__name__") == "jax._src.callback" for frame, _ in frames)


def _free_the_turn() -> None:
    """The thread that had it does not exist in a forked child."""
    global _turn
    _turn = threading.RLock()


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_free_the_turn)


@contextlib.contextmanager
def _float64_and_usual_bits() -> Iterator[None]:
    import jax

    names = ("jax_enable_x64", "jax_threefry_partitionable")
    # The setting for the process reaches compilers and callbacks, which have threads of their own.
    changed = _for_a_new_thread(lambda: [name for name in names if not getattr(jax.config, name)])
    for name in changed:
        jax.config.update(name, True)
    try:
        with jax.enable_x64(True), jax.threefry_partitionable(True):
            yield
    finally:
        for name in changed:
            jax.config.update(name, False)


def _for_a_new_thread(read: Callable[[], list[str]]) -> list[str]:
    """What JAX's settings are outside any `with` block of this thread."""
    from concurrent.futures import ThreadPoolExecutor

    with ThreadPoolExecutor(1) as thread:
        return thread.submit(read).result()
