"""Large things, such as programs, that a worker is sent once and then keeps."""

import uuid
from collections.abc import Callable
from typing import Any

shelf: dict[str, "Parcel"] = {}  # what this process has been sent


class Parcel:
    """A value with the bytes that it is made from. Pickled, it is only a name on the shelf."""

    def __init__(self, data: bytes | None, load: Callable[[bytes], Any], value: Any = None) -> None:
        self.name = uuid.uuid4().hex
        self.data = data  # None if it cannot leave this process
        self.load = load
        self._value = value

    def open(self) -> Any:
        """The value."""
        if self._value is None:
            assert self.data is not None
            self._value = self.load(self.data)
        return self._value

    def __reduce__(self) -> tuple[Any, ...]:
        return _from_shelf, (self.name,)


def _from_shelf(name: str) -> Parcel:
    return shelf[name]
