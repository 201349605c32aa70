"""Calls into XLA on other threads, so that the main one can always answer Ctrl-C.

Such a call cannot be cancelled. A stopped run leaves it behind.
"""

import atexit
import threading
from collections.abc import Callable
from concurrent.futures import Future
from typing import Any

from mcsim.engine.dispatch import open_files

_SECONDS_FOR_A_PROGRAM = 5.0
_running: dict[threading.Thread, bool] = {}  # for each thread, whether it occupies the device


def start(function: Callable[..., Any], *arguments: Any, on_device: bool = False) -> Future[Any]:
    """Call a function on a thread of its own."""
    future: Future[Any] = Future()

    def call() -> None:
        try:
            try:
                result = function(*arguments)
            finally:
                del _running[thread]
        except BaseException as error:
            future.set_exception(error)
        else:
            future.set_result(result)

    thread = threading.Thread(target=call, name="mcsim", daemon=True)
    _running[thread] = on_device
    # Last registered runs first: before JAX's own handler, which takes XLA apart.
    atexit.unregister(_wait_at_exit)
    atexit.register(_wait_at_exit)
    try:
        thread.start()
    except RuntimeError:  # the system has no thread to give
        del _running[thread]
        raise
    return future


def device_is_occupied() -> bool:
    """Whether a program is running here, perhaps one that a stopped run has left in a loop."""
    return any(list(_running.values()))


def is_busy() -> bool:
    """Whether any call is under way."""
    return bool(_running)


def _wait_at_exit() -> None:
    """A call that returns while Python shuts down aborts the process. A program may never end."""
    if _running:
        open_files.flush()
    for thread, on_device in list(_running.items()):
        thread.join(_SECONDS_FOR_A_PROGRAM if on_device else None)
