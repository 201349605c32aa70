"""Process-wide JAX settings, which must be made before JAX first computes anything.

Importing JAX takes a second that `mcsim --help` should not pay. So if JAX is not loaded yet, the
settings wait in its environment variables, and leave them again once it is.
"""

import contextlib
import os
import sys
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from functools import cache

_CORE_LIMITS = ("MCSIM_CORES", "SLURM_CPUS_PER_TASK", "SLURM_CPUS_ON_NODE")
_OURS = "MCSIM_SET_FOR_JAX"  # tells a child process which variables are not the user's wishes
_inherited = os.environ.pop(_OURS, "").split()
_waiting: list[str] = []


def allotted_cores() -> int:
    """The cores that this process may use, after CPU affinity, SLURM and MCSIM_CORES."""
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    limits = [os.environ.get(name, "") for name in _CORE_LIMITS]
    return min([cores or 1, *(int(text) for text in limits if text.isdigit() and int(text) > 0)])


def available_memory() -> int:
    """Bytes of host memory that can be used without swapping."""
    import psutil

    return int(psutil.virtual_memory().available)


def _host_devices() -> int:
    """One a core, unless the user has asked JAX for another number."""
    asked = [os.environ.get("JAX_NUM_CPU_DEVICES", "")]
    if "jax" in sys.modules and "JAX_NUM_CPU_DEVICES" not in _inherited:
        asked.append(str(sys.modules["jax"].config.values["jax_num_cpu_devices"]))
    for flag in os.environ.get("XLA_FLAGS", "").split():
        asked.append(flag.removeprefix("--xla_force_host_platform_device_count="))
    return next((int(text) for text in asked if text.isdigit()), 0) or allotted_cores()


def _size_thread_pool(devices: int) -> None:
    # In JAX 0.10 a batched LAPACK call blocks its thread while it waits for others of the same
    # pool. With one thread a device, all can block at once; a spare thread rules that out.
    os.environ["PJRT_NPROC"] = str(devices + 1 if devices > 1 else 1)


def use_host_devices(count: int) -> bool:
    """Split the CPU into this many devices. Returns False if JAX has started, which is too late."""
    import jax

    try:
        # JAX refuses only a change once it has started, so pass through another value.
        jax.config.update("jax_num_cpu_devices", count + 1)
    except RuntimeError:
        return False
    jax.config.update("jax_num_cpu_devices", count)
    _size_thread_pool(count)
    return True


def prepare() -> None:
    """Called when mcsim is imported."""
    for name in _inherited:
        os.environ.pop(name, None)
    if "jax" in sys.modules:
        configure()
        return
    devices = _host_devices()
    for name, value in (("JAX_ENABLE_X64", "1"), ("JAX_NUM_CPU_DEVICES", str(devices))):
        if name not in os.environ:
            os.environ[name] = value
            _waiting.append(name)
    os.environ[_OURS] = " ".join(_waiting)
    _size_thread_pool(devices)


@cache
def configure() -> bool:
    """Load and set up JAX. Returns whether its devices and threads are the ones asked for."""
    import jax

    jax.config.update("jax_enable_x64", True)
    for name in (*_waiting, _OURS):
        os.environ.pop(name, None)
    return use_host_devices(_host_devices()) or bool(_waiting)


@contextlib.contextmanager
def standard_numbers() -> Iterator[None]:
    """Float64 and JAX's default random bits, whatever has been set since mcsim was imported."""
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
    with ThreadPoolExecutor(1) as thread:
        return thread.submit(read).result()
