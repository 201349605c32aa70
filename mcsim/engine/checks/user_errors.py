"""Turn a failure in a user's method into a message that says where and why."""

import contextlib
import traceback
import warnings
from collections.abc import Iterator
from contextvars import ContextVar
from pathlib import Path

from mcsim.engine.sources import line_of_error
from mcsim.model import DataError, McsimError, TraceError
from mcsim.model.python_components import PythonSettings

_notices: ContextVar[dict[str, None]] = ContextVar("notices")
# By the name of JAX's error.
_ADVICE = {
    "TracerBoolConversionError": (
        "A Python `if`, `while`, `and` or `or` depends on data or on a float setting. "
        "Use jnp.where, & and |, or jax.lax.while_loop; check settings in a `check` method."
    ),
    "TracerArrayConversionError": (
        "NumPy, SciPy or pandas was given a traced array. Use jax.numpy and jax.scipy."
    ),
    "NonConcreteBooleanIndexError": (
        "Selecting rows with a mask makes a shape depend on the data. "
        "Keep every row and weight it, as in jnp.where(mask, x, 0)."
    ),
    **dict.fromkeys(
        ("ConcretizationTypeError", "TracerIntegerConversionError"),
        "A Python number was needed where there is a traced one. Avoid float(), int() and the "
        "math module on data and float settings, and annotate a setting that is a size as int.",
    ),
}
_FOR_A_METHOD = (
    "JAX cannot take a method of a class with float settings as the body of a loop. Wrap it, as in "
    "jax.lax.scan(lambda *step: self.advance(*step), ...)."
)
_LONGEST_MESSAGE = 500
_PYTHON_CLASSES = {"simulate": "PythonDesign", "truth": "PythonDesign", "fit": "PythonEstimator"}


@contextlib.contextmanager
def blamed_on(owner: object, method: str) -> Iterator[None]:
    """Report what fails inside as a failure of this method."""
    where = f"{type(owner).__name__}.{method}"
    try:
        yield
    except DataError as error:
        raise DataError(f"{type(owner).__name__} cannot be used here: {error}") from error
    except TraceError as error:
        raise TraceError(f"{where}: {error}") from error
    except (McsimError, MemoryError):
        raise
    except Exception as error:
        if isinstance(owner, PythonSettings):
            raise TraceError(f"{where} raised {describe_error(error)}") from error
        at = f" at {line}" if (line := line_of_error(error)) else ""
        if _is_refusal_of_numerics(error):  # another way to run it would not help
            raise TraceError(f"{where}{at}:\n  {error}") from error
        cause = f"{type(error).__name__}: {str(error).strip().partition(chr(10))[0]}"
        lines = [
            f"{where} cannot be traced by JAX{at}:",
            f"  {cause}",
            _ADVICE.get(type(error).__name__),
        ]
        if "unhashable type" in cause and "Tracer" in cause:
            lines.append(_FOR_A_METHOD)
        if method in _PYTHON_CLASSES and not isinstance(error, NameError | ImportError):
            lines.append(
                f"To run any Python code, subclass mcsim.{_PYTHON_CLASSES[method]}, "
                "which gets a NumPy generator in place of the key."
            )
        raise TraceError("\n".join(filter(None, lines))) from error


def _is_refusal_of_numerics(error: Exception) -> bool:
    *_, (frame, _) = traceback.walk_tb(error.__traceback__)
    module = frame.f_globals.get("__name__", "")
    return type(error) is ValueError and module.startswith("mcsim.numerics.")


def as_message(text: object) -> str:
    """Text that any file can hold. A file's name may have bytes that are no characters."""
    return str(text).replace("\0", "\\x00").encode(errors="backslashreplace").decode()


def describe_error(error: BaseException) -> str:
    """An exception in one line, with the user's line that it came from."""
    text = " ".join(str(error).split())[:_LONGEST_MESSAGE]
    line = line_of_error(error)
    at = f" (at {Path(line.file).name}:{line.number})" if line else ""
    return as_message(": ".join(filter(None, [type(error).__name__, text])) + at)


def notice(message: str) -> None:
    """Warn of something that the user's code has returned."""
    if (collected := _notices.get(None)) is None:
        warnings.warn(message, stacklevel=2)
    else:
        collected[message] = None


@contextlib.contextmanager
def notices_into(collected: dict[str, None]) -> Iterator[None]:
    """Collect the notices, in place of warning of them."""
    token = _notices.set(collected)
    try:
        yield
    finally:
        _notices.reset(token)
