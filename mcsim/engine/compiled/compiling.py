"""Compile a function to a program that can be kept on disk and handed to other processes."""

import os
import pickle
import threading
import time
import uuid
import weakref
from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass, field
from functools import cache
from typing import Any

import jax
import jaxlib
import numpy as np
from jax.experimental import serialize_executable
from jax.extend.core import jaxpr_as_fun

from mcsim.engine.compiled import disk_cache, gpu
from mcsim.engine.compiled.cpu import kernels, lowering, xla_options
from mcsim.engine.devices import is_one_cpu
from mcsim.engine.dispatch import open_files
from mcsim.engine.dispatch.payloads import Payload
from mcsim.engine.identity.fingerprints import fingerprint
from mcsim.engine.trace import jaxprs
from mcsim.model import trees
from mcsim.model.hashes import digest

_SECONDS_WORTH_KEEPING = 0.1
_MOST_KEPT_PROGRAMS = 24
_compiled: dict[Hashable, Any] = {}
_locks: weakref.WeakValueDictionary[Hashable, Any] = weakref.WeakValueDictionary()


@dataclass(frozen=True)
class Executable:
    """A compiled function. Unless it calls Python, it runs in any process on this machine."""

    payload: Payload
    working_memory: int
    results: Any = field(compare=False)  # their outline, which may name the user's classes

    def leaves(self, *arguments: Any) -> list[Any]:
        """The results as a flat list."""
        return list(self.payload.open()(*jax.tree.leaves(arguments)))

    def __call__(self, *arguments: Any) -> Any:
        return trees.with_leaves(self.results, self.leaves(*arguments))

    def __reduce__(self) -> tuple[Any, ...]:
        return Executable, (self.payload, self.working_memory, None)


def remembered(key: Hashable, compile_it: Callable[[], Executable]) -> Executable:
    """An executable, from the few that were last used if it is among them."""
    key = key, lowering.setting()
    with _locks.setdefault(key, threading.Lock()):  # another thread may be at it
        executable = _compiled[key] = _compiled.pop(key, None) or compile_it()
    for oldest in list(_compiled)[:-_MOST_KEPT_PROGRAMS]:
        _compiled.pop(oldest, None)
    return executable


def traced_for(
    devices: Sequence[Any], function: Callable[..., Any], *arguments: Any
) -> tuple[Any, Any]:
    """A function of flat lists as it is to be lowered, and the outline of its results."""
    leaves, outlines = jax.tree.leaves(arguments), []

    def traced(function: Callable[..., Any]) -> Any:
        # A program that XLA has loaded cannot be saved again, so it must not come from JAX's cache.
        cached_by_jax = jax.config.values["jax_compilation_cache_dir"]
        function.__name__ = f"mcsim_{uuid.uuid4().hex}" if cached_by_jax else "mcsim"
        return jax.jit(function).trace(*leaves)

    def flat(*leaves: Any) -> list[Any]:
        results = function(*trees.with_leaves(arguments, leaves))
        outlines.append(trees.outline(results))
        return jax.tree.leaves(results)

    if is_one_cpu(devices):
        return traced(flat), outlines[0]
    adapted = jaxpr_as_fun(gpu.adapted(jax.make_jaxpr(flat)(*leaves)))
    return traced(lambda *leaves: adapted(*leaves)), outlines[0]


def compile_for(
    devices: Any, function: Callable[..., Any], *arguments: Any, briefly_used: bool = True
) -> Executable:
    """Compile for one device or for several, with the options that are safe and fast there."""
    devices = list(devices) if isinstance(devices, Sequence) else [devices]
    on_cpu = devices[0].platform == "cpu"
    with jax.default_device(devices[0]):
        traced, outline = traced_for(devices, function, *arguments)

        def options() -> dict[str, Any]:  # asked after lowering, in which the rules may give up
            return xla_options.for_program(traced.jaxpr, briefly_used) if on_cpu else gpu.OPTIONS

        def compile_it() -> Any:
            if on_cpu:
                return xla_options.compile_with(lowering.lower(traced), options())
            return gpu.compile_repeatably(traced.lower())

        if jaxprs.calls_python(traced.jaxpr):
            open_files.flush_at_exit()
            compiled = compile_it()
            return Executable(Payload(None, _load, compiled), _working_memory(compiled), outline)
        places = [(each.platform, each.id, each.device_kind) for each in devices]
        key = digest(
            fingerprint(traced.jaxpr),
            options(),
            places,
            on_cpu and lowering.identity(),
            _versions(devices[0]),
        )
        if (stored := disk_cache.read(key)) is not None:
            return Executable(
                Payload(stored, _load, is_program=True), pickle.loads(stored)[-1], outline
            )
        started = time.perf_counter()
        compiled = compile_it()
    saved = _save(compiled, devices)
    if saved and time.perf_counter() - started > _SECONDS_WORTH_KEEPING:
        disk_cache.write(key, saved)
    return Executable(
        Payload(saved, _load, compiled, is_program=True), _working_memory(compiled), outline
    )


def _working_memory(compiled: Any) -> int:
    return int(getattr(compiled.memory_analysis(), "temp_size_in_bytes", 0))


def _versions(device: Any) -> list[str]:
    return [
        jax.__version__,
        jaxlib.__version__,
        device.client.platform_version,
        os.environ.get("XLA_FLAGS", ""),
    ]


def _save(compiled: Any, devices: Sequence[Any]) -> bytes | None:
    try:
        saved = serialize_executable.serialize(compiled)
    except (ValueError, NotImplementedError, pickle.PicklingError, jax.errors.JaxRuntimeError):
        return None
    ids = [device.id for device in devices]
    return pickle.dumps((saved, devices[0].platform, ids, _working_memory(compiled)))


def _load(data: bytes) -> Any:
    saved, platform, ids, _ = pickle.loads(data)
    if b"lapack" in saved[0]:
        _prepare_lapack()
    if kernels.PREFIX.encode() in saved[0]:
        kernels.register()
    devices = [device for device in jax.local_devices(backend=platform) if device.id in ids]
    code, arguments, results = saved
    return serialize_executable.deserialize_and_load(code, arguments, results, platform, devices)


@cache
def _prepare_lapack() -> None:
    """JAX finds LAPACK when it first lowers a call to it. Without that, a program segfaults."""
    jax.jit(jax.lax.linalg.cholesky).trace(np.eye(2)).lower(lowering_platforms=("cpu",))
