"""The command line. Commands import what they need when they run, so that help is quick."""

import argparse
import contextlib
import gc
import importlib
import io
import logging
import os
import sys
import warnings
from collections.abc import Sequence

from mcsim._runtime import address_limit, few_collections
from mcsim.cli.arguments import parse

_LIBRARIES_NEED = 1100 * 2**20
_NO_ADDRESSES = ("failed to map segment", "can't start new thread")


def main(argv: Sequence[str] | None = None) -> int:
    """Run a command and return its exit code."""
    code = _run(argv)
    if argv is None:
        gc.freeze()  # or the exit walks through every object once more
    background = sys.modules.get("mcsim.engine.dispatch.background")
    if argv is None and background and background.is_busy():
        # A stopped command should not wait for the compiler's thread, as a normal exit would.
        logging.shutdown()
        with contextlib.suppress(OSError):
            sys.stdout.flush()
        os._exit(code)
    return code


def _run(argv: Sequence[str] | None) -> int:
    arguments = parse(sys.argv[1:] if argv is None else list(argv))
    _prepare_streams(arguments)
    if (address_limit() or _LIBRARIES_NEED) < _LIBRARIES_NEED:
        _say("warning: ulimit -v is below the 1.1 GiB that the libraries need, so they may crash.")
    # Configs and run folders name users' classes by import path.
    folders = [*getattr(arguments, "config_dir", ()), "."]
    sys.path += [path for path in map(os.path.abspath, folders) if path not in sys.path]
    module, _, function = arguments.handler.partition(":")
    try:
        with warnings.catch_warnings(), few_collections():
            warnings.showwarning = lambda message, *_, **__: _say(f"warning: {message}")
            command = getattr(importlib.import_module(f"mcsim.cli.commands.{module}"), function)
            if argv is None:
                gc.freeze()  # keeps the collector from walking through the libraries' objects
            return int(command(arguments) or 0)
    except KeyboardInterrupt as stop:
        _say(" ".join(["stopped.", *getattr(stop, "__notes__", ())]))
        return getattr(stop, "code", 130)
    except BrokenPipeError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 1
    except Exception as error:
        if os.environ.get("MCSIM_TRACEBACK") or not (message := _explained(error)):
            raise
        _say(f"error: {message}")
        return 1


def _explained(error: Exception) -> str | None:
    """The message for an error that the user can correct. A bug gets None, and its traceback."""
    said = f"{error} {error.__cause__}"
    lacks_room = isinstance(error, MemoryError) or any(x in said for x in _NO_ADDRESSES)
    if lacks_room and (limit := address_limit()):
        return f"ulimit -v allows {limit / 2**30:.1f} GiB of addresses, which is too few. Raise it."
    errors = sys.modules.get("mcsim.model.errors")  # an import may be what has failed
    is_known = isinstance(error, OSError) or (errors and isinstance(error, errors.McsimError))
    return (str(error) or repr(error)) if is_known else None


def _say(message: str) -> None:
    print(f"mcsim: {message}", file=sys.stderr, flush=True)


def _prepare_streams(arguments: argparse.Namespace) -> None:
    """Escape what a console cannot show, and send mcsim's log to standard error."""
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):  # a notebook's stream is not
            stream.reconfigure(errors="backslashreplace")
    # Output that is redirected for another program is UTF-8, like the files that mcsim writes.
    is_data = getattr(arguments, "format", "text") != "text" or getattr(arguments, "tidy", None)
    if is_data and isinstance(sys.stdout, io.TextIOWrapper) and not sys.stdout.isatty():
        sys.stdout.reconfigure(encoding="utf-8", errors="backslashreplace")
    log = logging.getLogger("mcsim")
    log.handlers = [logging.StreamHandler(sys.stderr)]
    log.setLevel(logging.INFO)
    log.propagate = False
