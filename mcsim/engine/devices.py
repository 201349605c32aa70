"""Which devices to use, how much fits on them, and how to compile for them."""

import hashlib
import os
import platform
import warnings
from collections.abc import Callable, Sequence
from functools import cache
from pathlib import Path
from typing import Any

import jax
import platformdirs

from mcsim import _runtime
from mcsim.model import SettingError
from mcsim.model.errors import unknown

_CPU_OPTIONS: dict[str, Any] = {
    # The concurrent schedule deadlocks JAX 0.10 on independent batched LAPACK calls.
    "xla_cpu_enable_concurrency_optimized_scheduler": False,
    # Each core has its own replications, so splitting a kernel over cores only adds waiting.
    # The second pass would drop the barriers that stop random draws from being recomputed.
    "xla_disable_hlo_passes": "cpu-parallel-task-assigner,cse_barrier_expander",
    "xla_cpu_multi_thread_eigen": False,
    "xla_cpu_prefer_vector_width": 512,
}

# JAX 0.10's older code generator compiles in half the time, and its code runs about 10% slower.
_QUICK_TO_COMPILE = {"xla_cpu_use_fusion_emitters": False}

# The largest array of a batch. On a CPU a handful of these should fit in a core's cache.
_CPU_ARRAY_BYTES = 256 * 2**10
_ARRAYS_ALIVE = 32
_LARGEST_BATCH = {"cpu": 256, "gpu": 2**14}


def find_devices(device: str) -> list[Any]:
    """All devices of the kind asked for: `auto`, `cpu` or `gpu`."""
    if device not in ("auto", "cpu", "gpu"):
        raise SettingError(unknown("device", device, ("auto", "cpu", "gpu")))
    try:
        devices = jax.local_devices(backend=None if device == "auto" else device)
    except RuntimeError as error:
        raise SettingError(
            f"device={device}, but JAX finds no such device here. For a GPU, install mcsim with "
            "the extra [cuda] on a machine that has one; otherwise use device=cpu."
        ) from error
    if devices[0].platform == "cpu" and not _runtime.configure():
        # Without the spare thread, leave one of the pool free.
        devices = devices[: max(1, len(devices) - 1)]
        if len(devices) < _runtime.allotted_cores():
            warnings.warn(
                f"JAX had started before mcsim was imported, so only {len(devices)} core(s) "
                "are used. Import mcsim before making any JAX array.",
                stacklevel=2,
            )
    return devices


def memory_of(devices: Sequence[Any]) -> int:
    """The bytes that each of these devices can use. Host devices share the machine's."""
    if devices[0].platform == "cpu":
        return _runtime.available_memory() // len(devices)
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


def compile_for(
    device: Any, function: Callable[..., Any], *arguments: Any, briefly_used: bool = True
) -> Any:
    """Compile a function with the options that are safe and fast on this kind of device."""
    _use_disk_cache()
    options = (
        _CPU_OPTIONS | (_QUICK_TO_COMPILE if briefly_used else {})
        if device.platform == "cpu"
        else {}
    )
    with jax.default_device(device):
        lowered = jax.jit(function).lower(*arguments)
        while True:
            try:
                return lowered.compile(compiler_options=options)
            except jax.errors.JaxRuntimeError as error:
                # XLA's options come and go between versions of JAX.
                retired = [
                    name for name in options if f"No such compile option: '{name}'" in str(error)
                ]
                if not retired:
                    raise
                del options[retired[0]]


@cache
def _use_disk_cache() -> None:
    folder = os.environ.get("MCSIM_CACHE_DIR", platformdirs.user_cache_dir("mcsim"))
    if not folder or jax.config.values["jax_compilation_cache_dir"]:
        return
    try:
        path = Path(folder) / f"programs-{_processor_name()}"
        path.mkdir(mode=0o700, parents=True, exist_ok=True)
    except OSError:  # a read-only home only costs time
        return
    jax.config.update("jax_compilation_cache_dir", str(path))
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.2)
    jax.config.update("jax_compilation_cache_max_size", 2**31)


def _processor_name() -> str:
    """Nodes of a cluster share a home folder but not an instruction set."""
    features = platform.machine() + platform.processor()
    if (cpuinfo := Path("/proc/cpuinfo")).exists():
        lines = cpuinfo.read_text().splitlines()
        features += next((line for line in lines if line.startswith(("flags", "Features"))), "")
    return hashlib.sha256(features.encode()).hexdigest()[:8]
