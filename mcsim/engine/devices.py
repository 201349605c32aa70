"""Which devices to use, and how much fits on them."""

import contextlib
import os
from collections.abc import Iterator, Sequence
from typing import Any

import jax

from mcsim import _runtime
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
            return jax.local_devices(backend=None if device == "auto" else device)
    except RuntimeError as error:
        raise SettingError(
            f"device={device}, but JAX finds no such device here. For a GPU, install mcsim with "
            "the extra [cuda] on a machine that has one; otherwise use device=cpu."
        ) from error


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
    return 1 << (max(batch, 1).bit_length() - 1)


def is_out_of_memory(error: BaseException) -> bool:
    """Whether a smaller batch might avoid this error."""
    text = str(error).lower()
    return isinstance(error, MemoryError) or "resource_exhausted" in text or "out of memory" in text
