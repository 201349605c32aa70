"""Large values, such as programs, that a worker is sent once and then keeps."""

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
        is_program: The value may be dropped, and made again from the bytes.
    """

    def __init__(
        self,
        data: bytes | None,
        load: Callable[[bytes], Any],
        value: Any = None,
        is_program: bool = False,
    ) -> None:
        self.name = uuid.uuid4().hex
        self.data = data  # None if it cannot leave this process
        self.load = load
        self.is_program = is_program and data is not None
        self._value = value
        if value is not None:
            self._note_use(is_new=True)

    def open(self) -> Any:
        """The value."""
        if is_new := (value := self._value) is None:
            assert self.data is not None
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
