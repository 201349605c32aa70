"""Turn a failure in a user's method into a message that says where and why."""

import contextlib
import warnings
from collections.abc import Iterator
from contextvars import ContextVar
from typing import Any

import jax

from mcsim.engine.sources import line_of_error
from mcsim.model import DataError, McsimError, TraceError

_notices: ContextVar[dict[str, None]] = ContextVar("notices")
_ADVICE: dict[Any, str] = {
    jax.errors.TracerBoolConversionError: (
        "A Python `if`, `while`, `and` or `or` depends on data or on a float setting. "
        "Use jnp.where, & and |, or jax.lax.while_loop; check settings in a `check` method."
    ),
    jax.errors.TracerArrayConversionError: (
        "NumPy, SciPy or pandas was given a traced array. Use jax.numpy and jax.scipy."
    ),
    jax.errors.NonConcreteBooleanIndexError: (
        "Selecting rows with a mask makes a shape depend on the data. "
        "Keep every row and weight it, as in jnp.where(mask, x, 0)."
    ),
    (jax.errors.ConcretizationTypeError, jax.errors.TracerIntegerConversionError): (
        "A Python number was needed where there is a traced one. Avoid float(), int() and the "
        "math module on data and float settings, and annotate a setting that is a size as int."
    ),
}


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
        advice = next((text for kind, text in _ADVICE.items() if isinstance(error, kind)), "")
        cause = f"{type(error).__name__}: {str(error).strip().partition(chr(10))[0]}"
        at = f" at {line}" if (line := line_of_error(error)) else ""
        message = f"{where} cannot be traced by JAX{at}:\n  {cause}\n{advice}"
        raise TraceError(message.rstrip()) from error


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
