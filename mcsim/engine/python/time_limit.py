"""End a Python call that takes too long, without ending its process if that can be avoided."""

import os
import signal
import sys
import threading
from types import FrameType
from typing import Any

from mcsim.engine.dispatch.pool import inside
from mcsim.engine.dispatch.pool.heartbeat import Step

# A call that ignores the alarm, as a loop in C does, has this long before its worker is killed.
SECONDS_OF_GRACE = 1.0


class TimedOut(BaseException):
    """Not an `Exception`, so that the user's own handlers let it pass."""


class TimeLimit:
    """Shows each call in the heartbeat, and raises `TimedOut` in one that passes the limit."""

    def __init__(self, seconds: float | None) -> None:
        self._seconds = seconds or 0.0
        on_main_thread = threading.current_thread() is threading.main_thread()
        self._has_alarm = bool(seconds) and hasattr(signal, "setitimer") and on_main_thread

    def __enter__(self) -> "TimeLimit":
        if self._has_alarm:
            self._handler = signal.signal(signal.SIGALRM, self._on_alarm)
        return self

    def __exit__(self, *_: Any) -> None:
        if self._has_alarm:
            signal.signal(signal.SIGALRM, self._handler)

    def call(self, step: Step, function: Any, *arguments: Any) -> Any:
        """The function's result."""
        self._begin(step)
        process = os.getpid()
        try:
            result = function(*arguments)
        finally:
            if os.getpid() != process:
                _end_forked_child(sys.exception())
            running = inside.heartbeat.read()
            inside.heartbeat.end()
            if self._has_alarm:
                signal.setitimer(signal.ITIMER_REAL, 0)
        if self._seconds and running and running[1] > self._seconds:
            raise TimedOut
        return result

    def _begin(self, step: Step) -> None:
        inside.heartbeat.begin(step)
        if self._has_alarm:
            signal.setitimer(signal.ITIMER_REAL, self._seconds)

    def _on_alarm(self, _: int, frame: FrameType | None) -> None:
        if (running := inside.heartbeat.read()) is None:
            return
        # An import happens once a worker, and one that is cut short leaves a broken module.
        while frame and not frame.f_code.co_filename.startswith("<frozen importlib"):
            frame = frame.f_back
        if frame is None:
            raise TimedOut
        self._begin(running[0])


def _end_forked_child(error: BaseException | None) -> None:
    """A child that the call has forked would otherwise go on as a second copy of the study."""
    code = error.code if isinstance(error, SystemExit) else error
    try:
        sys.stdout.flush()
        sys.stderr.flush()
    finally:
        os._exit(code if isinstance(code, int) else int(code is not None))
