"""Stop on Ctrl-C or SIGTERM at a moment when the work done so far can be saved."""

import contextlib
import signal
import threading
from collections.abc import Callable, Iterator
from typing import Any

_at_once: list[None] = []


class Stopped(KeyboardInterrupt):
    """The run was told to stop, by the signal with this number."""

    def __init__(self, number: int) -> None:
        super().__init__(signal.Signals(number).name)
        self.number = number

    def __reduce__(self) -> tuple[Any, ...]:
        return Stopped, (self.number,)


@contextlib.contextmanager
def stop_requests() -> Iterator[Callable[[], None]]:
    """Yields a function that raises `Stopped` once a signal has come. A second one acts at once.

    Raising from the handler is not enough: Python drops an exception that lands in one of JAX's
    garbage-collection callbacks.
    """
    received: list[int] = []

    def note(number: int, frame: Any) -> None:
        received.append(number)
        if len(received) > 1 or _at_once:
            raise Stopped(number)

    def check() -> None:
        if received:
            raise Stopped(received[0])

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
