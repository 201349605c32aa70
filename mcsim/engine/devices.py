"""Which devices to use, and when JAX may start them."""

import contextlib
import importlib.util
import os
from collections.abc import Iterator, Sequence
from typing import Any, Literal

import jax
import jax.extend.backend

from mcsim import _runtime
from mcsim.engine import jax_internals
from mcsim.model import SettingError
from mcsim.model.errors import unknown

Device = Literal["auto", "cpu", "gpu"]
ONE_CPU = "1 x cpu"

_SHARE_OF_A_GPU = 0.8  # the rest is for the libraries' workspaces, and for gaps between buffers
# While JAX is kept to the CPU, the platforms that it would have started.
_held_back: list[str | None] = []


@contextlib.contextmanager
def cpu_first() -> Iterator[None]:
    """Work on the CPU until `find_devices` is asked for more.

    At its first use, JAX would start every GPU and take three quarters of its memory.
    """
    platforms = jax.config.values["jax_platforms"]
    if platforms == "cpu" or not has_gpu_plugin():
        yield
    elif jax_internals.backends_have_started():
        with jax.default_device(find_devices("cpu")[0]):
            yield
    else:
        _held_back.append(platforms)
        jax.config.update("jax_platforms", "cpu")
        try:
            yield
        finally:  # the caller's own JAX code, or its next study, may want them
            _allow_all_platforms()


def _allow_all_platforms() -> None:
    if _held_back:
        platforms = _held_back.pop()
        lacks_cpu = platforms and "cpu" not in platforms.split(",")
        jax.config.update("jax_platforms", f"{platforms},cpu" if lacks_cpu else platforms)
        jax.extend.backend.clear_backends()


def find_devices(device: str) -> list[Any]:
    """All devices of the kind asked for. `auto` and `gpu` start the GPUs."""
    if device not in ("auto", "cpu", "gpu"):
        raise SettingError(unknown("device", device, ("auto", "cpu", "gpu")))
    if device != "cpu":
        _allow_all_platforms()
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


def is_one_cpu(devices: Sequence[Any]) -> bool:
    """Whether programs are tuned for a CPU. Several host devices stand in for GPUs in tests."""
    return len(devices) == 1 and devices[0].platform == "cpu"


def in_words(devices: Sequence[Any]) -> str:
    """Their number and kind."""
    return f"{len(devices)} x {devices[0].device_kind}"


def memory_of(devices: Sequence[Any]) -> int:
    """The bytes that a program may use on each of these devices.

    What a GPU happens to hold is left out, since the batch that follows from this moves rounding.
    """
    if devices[0].platform == "cpu":
        return _runtime.available_memory()
    return int(_SHARE_OF_A_GPU * (devices[0].memory_stats() or {}).get("bytes_limit", 2**32))
