"""The command line. Commands import what they need when they run, so that help is quick."""

import contextlib
import gc
import importlib
import logging
import os
import sys
import warnings
from collections.abc import Sequence

from mcsim._console import prepare_streams
from mcsim._runtime import address_limit
from mcsim.cli.arguments import parse

_LIBRARIES_NEED = 1100 * 2**20
_NO_ADDRESSES = ("failed to map segment", "can't start new thread")


def main(argv: Sequence[str] | None = None) -> int:
    """Run a command and return its exit code."""
    code = _run(argv)
    background = sys.modules.get("mcsim.engine.dispatch.background")
    if argv is None and background and background.is_busy():
        # The process is the command's own, so a stopped one need not wait for the compiler.
        logging.shutdown()
        with contextlib.suppress(OSError):
            sys.stdout.flush()
        os._exit(code)
    return code


def _run(argv: Sequence[str] | None) -> int:
    arguments = parse(sys.argv[1:] if argv is None else list(argv))
    prepare_streams(
        getattr(arguments, "format", "text") != "text" or bool(getattr(arguments, "tidy", None))
    )
    _send_messages_to_stderr()
    if (address_limit() or _LIBRARIES_NEED) < _LIBRARIES_NEED:
        _say("warning: ulimit -v is below the 1.1 GiB that the libraries need, so they may crash.")
    # Configs and run folders name users' classes by import path.
    folders = [*getattr(arguments, "config_dir", ()), "."]
    sys.path += [path for path in map(os.path.abspath, folders) if path not in sys.path]
    module, _, function = arguments.handler.partition(":")
    try:
        with warnings.catch_warnings():
            warnings.showwarning = lambda message, *_, **__: _say(f"warning: {message}")
            command = getattr(importlib.import_module(f"mcsim.cli.commands.{module}"), function)
            if argv is None:
                gc.freeze()  # or each full collection, and the exit, walks through the libraries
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
    """None for what is not the user's to correct."""
    said = f"{error} {error.__cause__}"
    lacks_room = isinstance(error, MemoryError) or any(x in said for x in _NO_ADDRESSES)
    if lacks_room and (limit := address_limit()):
        return f"ulimit -v allows {limit / 2**30:.1f} GiB of addresses, which is too few. Raise it."
    errors = sys.modules.get("mcsim.model.errors")  # an import may be what has failed
    is_known = isinstance(error, OSError) or (errors and isinstance(error, errors.McsimError))
    return (str(error) or repr(error)) if is_known else None


def _say(message: str) -> None:
    print(f"mcsim: {message}", file=sys.stderr, flush=True)


def _send_messages_to_stderr() -> None:
    log = logging.getLogger("mcsim")
    log.handlers = [logging.StreamHandler(sys.stderr)]
    log.setLevel(logging.INFO)
    log.propagate = False
