"""Stop on Ctrl-C or SIGTERM at a moment when the work done so far can be saved."""

import contextlib
import signal
import threading
from collections.abc import Callable, Iterator
from typing import Any

_at_once: list[None] = []


class Terminated(SystemExit, KeyboardInterrupt):
    """SIGTERM. It stops a run as Ctrl-C does. If nobody catches it, the exit code is a shell's."""


def stop_for(number: int) -> KeyboardInterrupt:
    """The exception of a signal. Python takes only its own class for an exit by Ctrl-C."""
    return KeyboardInterrupt() if number == signal.SIGINT else Terminated(128 + number)


@contextlib.contextmanager
def stop_requests() -> Iterator[Callable[[], None]]:
    """Yields a function that raises once a signal has come. A second one acts at once.

    Raising from the handler is not enough: Python drops an exception that lands in one of JAX's
    garbage-collection callbacks.
    """
    received: list[int] = []

    def note(number: int, frame: Any) -> None:
        received.append(number)
        if len(received) > 1 or _at_once:
            raise stop_for(number)

    def check() -> None:
        if received:
            raise stop_for(received[0])

    with handled_by(note):
        yield check
        check()


@contextlib.contextmanager
def handled_by(handler: Callable[[int, Any], None]) -> Iterator[None]:
    """Give Ctrl-C and SIGTERM to a handler for a while."""
    numbers = [signal.SIGINT, signal.SIGTERM]
    if threading.current_thread() is not threading.main_thread():
        numbers = []
    # A handler that the host program set, such as a launcher's, stays in charge.
    numbers = [
        n for n in numbers if signal.getsignal(n) in (signal.SIG_DFL, signal.default_int_handler)
    ]
    previous = {number: signal.signal(number, handler) for number in numbers}
    try:
        yield
    finally:
        for number, earlier in previous.items():
            signal.signal(number, earlier)


@contextlib.contextmanager
def interruptible() -> Iterator[None]:
    """Let the first signal raise, as the user's own Python code may never return."""
    _at_once.append(None)
    try:
        yield
    finally:
        _at_once.pop()
