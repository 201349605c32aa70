"""What runs in a worker. Nothing here imports JAX, which a Python study does without."""

import contextlib
import ctypes
import gc
import importlib
import os
import pickle
import signal
import sys
import threading
import time
from collections.abc import Collection, Mapping
from typing import Any

from mcsim.engine.dispatch.payloads import Payload, received
from mcsim.engine.dispatch.pool.heartbeat import Heartbeat
from mcsim.engine.dispatch.pool.leaks import LeakWatch

ENVIRONMENT = {
    **dict.fromkeys(("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"), "1"),
    **dict.fromkeys(("BLIS_NUM_THREADS", "VECLIB_MAXIMUM_THREADS", "NUMEXPR_NUM_THREADS"), "1"),
    **dict.fromkeys(("NUMBA_NUM_THREADS", "POLARS_MAX_THREADS", "LOKY_MAX_CPU_COUNT"), "1"),
    **dict.fromkeys(("MCSIM_CORES", "PJRT_NPROC", "JAX_NUM_CPU_DEVICES"), "1"),
    "JAX_PLATFORMS": "cpu",
    "JAX_CPU_ENABLE_ASYNC_DISPATCH": "0",
    "JAX_THREEFRY_PARTITIONABLE": "1",
    # By default glibc hands large blocks back at once, and each replication faults them in again.
    "MALLOC_MMAP_THRESHOLD_": str(32 * 2**20),
    "MALLOC_TRIM_THRESHOLD_": str(128 * 2**20),
    "LOKY_MAX_MEMORY_LEAK_SIZE": "1e18",  # loky would replace a worker that has loaded programs
    "PYTHONFAULTHANDLER": "",  # a crash is a status, not a page of output for each fit
}
_PR_SET_PDEATHSIG = 1

heartbeat = Heartbeat()
leaks: LeakWatch | None = None  # only a worker can be replaced


def die_with(parent: int, from_main_thread: bool = True) -> None:
    """End this process when its parent does, however that ends."""
    # This works also while a C loop holds the interpreter. But Linux takes for the parent the
    # thread that started this process, which may end long before the run does.
    if sys.platform == "linux" and from_main_thread:
        with contextlib.suppress(OSError, AttributeError):
            ctypes.CDLL(None).prctl(_PR_SET_PDEATHSIG, signal.SIGKILL)

    def watch() -> None:
        import psutil

        with contextlib.suppress(psutil.Error):
            process = psutil.Process(parent)
            while process.is_running() and process.status() != psutil.STATUS_ZOMBIE:
                time.sleep(0.5)
        os._exit(1)

    threading.Thread(target=watch, daemon=True).start()


def set_up(parent: int, from_main_thread: bool, heartbeat_path: str) -> None:
    """The first thing that a worker does."""
    global heartbeat, leaks
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # the parent decides when to stop
    heartbeat = Heartbeat(heartbeat_path)
    heartbeat.unlink()
    leaks = LeakWatch()
    die_with(parent, from_main_thread)


def warm_up(with_jax: bool) -> int:
    """Import what the work will need. Returns the worker's process id."""
    if with_jax:
        importlib.import_module("mcsim.engine.compiled.compiled_work")
        sys.modules["jax"].devices()
    gc.freeze()  # the parent waits at its exit for the last collection here
    return os.getpid()


def call(new: Mapping[str, tuple[Any, ...]], kept: Collection[str], task: bytes) -> Any:
    """Take in new payloads and drop old ones, and then make a pickled call that refers to it."""
    for name in received.keys() - set(kept):
        del received[name]
    received.update({name: Payload(*parts) for name, parts in new.items()})
    return pickle.loads(task)()
