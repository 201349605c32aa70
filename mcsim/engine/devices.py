"""Which devices to use, and how much fits on them."""

import contextlib
import importlib.util
import os
from collections.abc import Iterator, Sequence
from typing import Any

import jax
import jax.extend.backend

from mcsim import _runtime
from mcsim.engine import jax_internals
from mcsim.model import SettingError
from mcsim.model.errors import unknown

# The largest array of a batch. On a CPU a handful of these should fit in a core's cache.
_CPU_ARRAY_BYTES = 256 * 2**10
_ARRAYS_ALIVE = 32
_LARGEST_BATCH = {"cpu": 256, "gpu": 2**14}


def find_devices(device: str) -> list[Any]:
    """All devices of the kind asked for: `auto`, `cpu` or `gpu`."""
    if device not in ("auto", "cpu", "gpu"):
        raise SettingError(unknown("device", device, ("auto", "cpu", "gpu")))
    try:
        with _threads_within_allotment():
            found = jax.local_devices(backend=None if device == "auto" else device)
            # Apple's GPUs have no float64.
            return (
                jax.local_devices(backend="cpu") if found[0].platform.lower() == "metal" else found
            )
    except RuntimeError as error:
        raise SettingError(f"device={device}, but {_why_there_is_none(error)}") from error


def _why_there_is_none(error: RuntimeError) -> str:
    if not has_gpu_plugin() and "nitialize" not in str(error):
        return (
            "JAX finds no such device here. For a GPU, install mcsim with the extra [cuda] on a "
            "machine that has one; otherwise use device=cpu."
        )
    try:
        jax.local_devices(backend="cuda")  # only under this name does JAX tell what went wrong
    except RuntimeError as own:
        error = own if "nitialize" in str(own) else error
    return f"JAX cannot start it. `mcsim doctor` shows more. JAX said: {error}"


def has_gpu_plugin() -> bool:
    """Whether JAX has been installed with support for a GPU."""
    return bool(importlib.util.find_spec("jax_plugins"))


@contextlib.contextmanager
def confined_to(device: str) -> Iterator[None]:
    """With `cpu`, leave the GPUs alone. JAX would start them all and take most of their memory."""
    if device != "cpu" or not has_gpu_plugin():
        yield
    elif jax_internals.backends_have_started():
        with jax.default_device(find_devices("cpu")[0]):
            yield
    else:
        platforms = jax.config.values["jax_platforms"]
        jax.config.update("jax_platforms", "cpu")
        try:
            yield
        finally:  # the caller's own JAX code, or its next study, may want them
            jax.config.update("jax_platforms", platforms)
            jax.extend.backend.clear_backends()


@contextlib.contextmanager
def _threads_within_allotment() -> Iterator[None]:
    """If JAX starts here and the process is to use one core, give XLA one thread."""
    limited = _runtime.allotted_cores() == 1 and "PJRT_NPROC" not in os.environ
    if limited:
        os.environ["PJRT_NPROC"] = "1"
    try:
        yield
    finally:
        if limited:
            del os.environ["PJRT_NPROC"]


def devices_to_use(device: str) -> list[Any]:
    """All GPUs, or one CPU device: further cores are used through worker processes."""
    devices = find_devices(device)
    return devices[:1] if devices[0].platform == "cpu" else devices


def memory_of(devices: Sequence[Any]) -> int:
    """The bytes that each of these devices can use."""
    if devices[0].platform == "cpu":
        return _runtime.available_memory()
    statistics = devices[0].memory_stats() or {}
    return statistics.get("bytes_limit", 2**32) - statistics.get("bytes_in_use", 0)


def choose_batch(largest_array: int, devices: Sequence[Any]) -> int:
    """Replications to vmap over: sized to the cache of a CPU and to the memory of a GPU."""
    on_cpu = devices[0].platform == "cpu"
    room = _CPU_ARRAY_BYTES if on_cpu else memory_of(devices) // _ARRAYS_ALIVE
    batch = min(room // max(largest_array, 1), _LARGEST_BATCH["cpu" if on_cpu else "gpu"])
    return _power_of_two(batch)


def fill_call(room: int, wanted: int, cells: int, devices: Sequence[Any]) -> tuple[int, int]:
    """The batch, and the cells that share a call with room for so many replications a device.

    A power of two lets studies of about the same size use one program.
    """
    each = -(-wanted // len(devices))
    batch = room if room <= each else _power_of_two(each)
    calls = -(-cells // (room // batch))
    return batch, -(-cells // calls)


def _power_of_two(most: int) -> int:
    return 1 << (max(most, 1).bit_length() - 1)


def is_out_of_memory(error: BaseException) -> bool:
    """Whether a smaller batch might avoid this error."""
    text = str(error).lower()
    return isinstance(error, MemoryError) or "resource_exhausted" in text or "out of memory" in text
