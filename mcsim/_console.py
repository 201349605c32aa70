"""Text for a console that is not UTF-8, where one dagger would otherwise end the output."""

import codecs
import contextlib
import sys
from typing import Any

_HANDLER = "mcsim"
# Each mark keeps a sign of its own, and its width.
_STAND_INS = {"†": "+", "‡": "#", "§": "$", "¶": "!", "\N{MINUS SIGN}": "-", "±": "~"}


def _stand_in(error: Any) -> tuple[str, int]:
    text = error.object[error.start : error.end]
    return "".join(_STAND_INS.get(each) or ascii(each)[1:-1] for each in text), error.end


codecs.register_error(_HANDLER, _stand_in)


def printable(text: str) -> str:
    """The text as standard output can take it."""
    encoding = getattr(sys.stdout, "encoding", None) or "utf-8"
    return text.encode(encoding, _HANDLER).decode(encoding)


def prepare_streams(for_a_program: bool) -> None:
    """Output that is redirected for another program is UTF-8, like the files that mcsim writes."""
    streams: list[Any] = [sys.stdout, sys.stderr]
    for stream in streams:
        with contextlib.suppress(AttributeError):  # it may have been replaced
            is_a_file = for_a_program and stream is sys.stdout and not stream.isatty()
            stream.reconfigure(encoding="utf-8" if is_a_file else None, errors=_HANDLER)
