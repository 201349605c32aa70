"""Write out at exit what the user's script has left in the buffers of its open files.

Python closes them only if it can free the script's globals. A class of the script's that is in a
cache of JAX's, or in a call that is still under way, holds on to those.
"""

import atexit
import contextlib
import gc
import io


def flush_at_exit() -> None:
    """Call it when a script's objects go where Python cannot free them."""
    atexit.unregister(flush)
    atexit.register(flush)


def flush() -> None:
    """Flush every file that is open for writing."""
    for each in gc.get_objects():
        if issubclass(type(each), io.TextIOWrapper | io.BufferedWriter | io.BufferedRandom):
            with contextlib.suppress(ValueError, OSError):  # it is closed, or its reader has left
                each.flush()
