"""Large values, such as programs, that a worker is sent once and then keeps."""

import functools
import threading
import uuid
import weakref
from collections.abc import Callable
from pathlib import Path
from typing import Any

received: dict[str, "Payload"] = {}  # what this process has been sent

_open_programs: "weakref.WeakValueDictionary[str, Payload]" = weakref.WeakValueDictionary()
_lock = threading.Lock()


class Payload:
    """A value with the bytes that it is made from. It is pickled as its name alone.

    Args:
        data: The bytes, or a function that makes them when a worker first needs them. None if the
            value cannot leave this process.
        is_program: The value may be dropped, and made again from the bytes.
    """

    def __init__(
        self,
        data: bytes | Callable[[], bytes] | None,
        load: Callable[[bytes], Any],
        value: Any = None,
        is_program: bool = False,
    ) -> None:
        self.name = uuid.uuid4().hex
        self.can_be_sent = data is not None
        self._data = data
        self.load = load
        self.is_program = is_program and data is not None
        self._value = value
        if value is not None:
            self._note_use(is_new=True)

    @functools.cached_property
    def data(self) -> bytes:
        """The bytes."""
        assert self._data is not None
        return self._data() if callable(self._data) else self._data

    def open(self) -> Any:
        """The value."""
        if is_new := (value := self._value) is None:
            value = self._value = self.load(self.data)
        self._note_use(is_new)
        return value

    def _note_use(self, is_new: bool) -> None:
        """A program takes thousands of memory mappings, and XLA aborts when Linux has no more."""
        if not self.is_program:
            return
        with _lock:
            _open_programs.pop(self.name, None)
            while is_new and _open_programs and _mappings_are_scarce():
                for oldest in list(_open_programs.values())[:1]:
                    _open_programs.pop(oldest.name)._value = None
            _open_programs[self.name] = self

    def __reduce__(self) -> tuple[Any, ...]:
        return _by_name, (self.name,)


def _by_name(name: str) -> Payload:
    return received[name]


def _mappings_are_scarce() -> bool:
    try:
        limit = int(Path("/proc/sys/vm/max_map_count").read_bytes())
        return Path("/proc/self/maps").read_bytes().count(b"\n") > limit // 2
    except (OSError, ValueError):
        return False
