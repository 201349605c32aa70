"""Tell the user's code from that of libraries, and point at its lines."""

import contextlib
import inspect
import itertools
import linecache
import os
import sysconfig
import traceback
import warnings
from collections.abc import Iterable
from functools import cache
from pathlib import Path
from typing import NamedTuple

_PACKAGE = f"{Path(__file__).parents[1]}{os.sep}"
_ENGINE = f"{Path(__file__).parent}{os.sep}"
_PASSED_THROUGH = (_PACKAGE, contextlib.__file__)
_INSTALLED = ("site-packages", "dist-packages")


class Line(NamedTuple):
    """A place in a source file."""

    file: str
    number: int

    def __str__(self) -> str:
        text = linecache.getline(self.file, self.number).strip()
        return f"{self.file}:{self.number}" + (f" (`{text}`)" if text else "")


@cache
def is_library(file: str) -> bool:
    """Whether a file is part of Python, of mcsim or of an installed package."""
    ours_or_pythons = (_PACKAGE, sysconfig.get_path("stdlib") + os.sep, "<frozen")
    # Windows has both Lib and lib.
    return os.path.normcase(file).startswith(tuple(map(os.path.normcase, ours_or_pythons))) or any(
        part in file for part in _INSTALLED
    )


def users_lines(stack: Iterable[traceback.FrameSummary]) -> list[Line]:
    """The user's lines in a stack that starts at the innermost call, as far as the engine's."""
    calls = itertools.takewhile(lambda call: not call.filename.startswith(_ENGINE), stack)
    return [
        Line(call.filename, call.lineno or 0) for call in calls if not is_library(call.filename)
    ]


def line_of_error(error: BaseException) -> Line | None:
    """The last line of the user's own code that an exception passed through."""
    frames = traceback.extract_tb(error.__traceback__)
    own = [frame for frame in frames if not is_library(frame.filename)]
    return Line(own[-1].filename, own[-1].lineno or 0) if own else None


def line_of_method(owner: object, name: str) -> Line | None:
    """Where a method is defined."""
    code = getattr(getattr(type(owner), name), "__code__", None)
    return code and Line(code.co_filename, code.co_firstlineno)


def warn(message: str) -> None:
    """Warn at the user's line that called mcsim."""
    frame, level = inspect.currentframe(), 1
    while frame and frame.f_back and frame.f_code.co_filename.startswith(_PASSED_THROUGH):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, stacklevel=level)
