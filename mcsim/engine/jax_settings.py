"""The settings of JAX under which every study and fit runs."""

import contextlib
import os
import threading
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor

import jax

from mcsim._runtime import few_collections
from mcsim.engine import jax_internals
from mcsim.engine.devices import cpu_first

_NEEDED = ("jax_enable_x64", "jax_threefry_partitionable")
_turn = threading.RLock()


@contextlib.contextmanager
def standard_numbers() -> Iterator[None]:
    """Use float64 and JAX's default random bits, whatever has been set since mcsim was imported.

    Only compiled work may start a GPU.

    Threads take turns in here. A study sets more that belongs to the whole process, such as NumPy's
    generator, the filters of warnings and the threads of BLAS, and it uses every core anyway.
    """
    # A callback has a thread of its own, and the study that has the turn may be waiting for it.
    with contextlib.nullcontext() if jax_internals.is_in_a_callback() else _turn:
        # Compilers and callbacks see only the settings of the process, as any new thread does.
        with ThreadPoolExecutor(1) as thread:
            changed = thread.submit(_switched_off).result()
        for name in changed:
            jax.config.update(name, True)
        try:
            with (
                jax.enable_x64(True),
                jax.threefry_partitionable(True),
                few_collections(),
                cpu_first(),
            ):
                yield
        finally:
            for name in changed:
                jax.config.update(name, False)


def _switched_off() -> list[str]:
    return [name for name in _NEEDED if not getattr(jax.config, name)]


def _free_the_turn() -> None:
    """The thread that had the turn does not exist in a forked child."""
    global _turn
    _turn = threading.RLock()


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_free_the_turn)
