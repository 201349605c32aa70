"""The R that runs inside a worker: its start, and the data that pass in and out."""

import atexit
import contextlib
import functools
import math
import os
import signal
import threading
import warnings
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from mcsim.model import Estimate, Status, TraceError
from mcsim.model.errors import unknown

# This mode needs nothing that was compiled against one R, and so prints no warning with another.
os.environ.setdefault("RPY2_CFFI_MODE", "ABI")

from rpy2 import rinterface

_FIELDS = ("estimate", "std_error", "lower", "upper", "p_value", "diagnostics", "df", "converged")
_LARGEST_INTEGER = 2**31 - 1


class RError(Exception):
    """An error in R."""


class RWarning(UserWarning):
    """A warning in R."""


@contextlib.contextmanager
def _handler_kept(number: int, meanwhile: Any = None) -> Iterator[None]:
    if threading.current_thread() is not threading.main_thread():
        yield
        return
    handler = signal.signal(number, meanwhile) if meanwhile else signal.getsignal(number)
    try:
        yield
    finally:
        signal.signal(number, handler)


@functools.cache
def _started() -> dict[str, str]:
    """Start R, and return the variables that it has put in the environment."""
    with _handler_kept(signal.SIGINT):
        rinterface.initr()
    # R ends with a shell command, which complains if the working folder has gone.
    atexit.register(os.chdir, os.sep)
    return {name: value for name, value in os.environ.items() if name.startswith("R_")}


@functools.cache
def _evaluated(code: str) -> Any:
    _started()
    return rinterface.evalr(code)


@functools.cache
def loaded(code: str, function: str, files: tuple[Any, ...]) -> Any:
    """The user's function in its harness. A change in the files that it reads loads it again."""
    os.environ.update(_started())
    return _evaluated(Path(__file__).with_name("harness.R").read_text("utf-8"))(code, function)


def call(
    harness: Any, data: Any, arguments: Mapping[str, Any], rng: np.random.Generator
) -> Estimate | dict[str, Estimate]:
    """Fit one sample. R's errors and warnings become Python's."""
    unused, seed = rng.bit_generator.state, int(rng.integers(_LARGEST_INTEGER))
    os.environ.update(_started())  # a worker takes its caller's environment again for each study
    # R would swallow the exception of a timeout, so the limit is judged after the call.
    with _handler_kept(getattr(signal, "SIGALRM", signal.SIGINT), signal.SIG_IGN):
        error, result, warned, (has_drawn,) = harness(seed, _sample(data), _list(arguments))
    if not has_drawn:  # so that the fit is known not to depend on its name
        rng.bit_generator.state = unused
    for text in warned:
        warnings.warn(text, RWarning, stacklevel=1)
    if error[0]:
        raise RError(error[0])
    fields = _unpacked(result)
    if not isinstance(fields, dict) or not fields:
        raise TraceError("the R function must return list(estimate = ..., std_error = ...).")
    if all(isinstance(each, dict) for each in fields.values()) and not fields.keys() & set(_FIELDS):
        return {method: _estimate(own) for method, own in fields.items()}
    return _estimate(fields)


def _sample(data: Any) -> Any:
    """A data frame if the sample is columns of one length."""
    if type(data).__name__ in ("Panel", "CrossSection"):
        names = ("firm", "period") if hasattr(data, "mask") else ("market", "firm")
        shape, kept = data.output.shape, np.ravel(getattr(data, "mask", True))
        columns = dict(zip(names, np.indices(shape), strict=True)) | data.columns()
        rows = np.flatnonzero(np.broadcast_to(kept, math.prod(shape)))
        data = {name: np.broadcast_to(x, shape).ravel()[rows] for name, x in columns.items()}
    if isinstance(data, pd.DataFrame) and any(data.index.names):
        data = data.reset_index(allow_duplicates=True)
    if not isinstance(data, Mapping | pd.DataFrame):
        return _value(data)
    shapes = {getattr(column, "shape", ()) for _, column in data.items()}
    if len(shapes) == 1 and len(shapes.pop()) == 1:
        return _evaluated("list2DF")(_list(data))
    return _list(data)


def _list(values: Any) -> Any:
    names = rinterface.StrSexpVector([str(name) for name, _ in values.items()])
    return _evaluated("setNames")(_value(tuple(each for _, each in values.items()), True), names)


def _value(value: Any, as_list: bool = False) -> Any:
    if value is None:
        return rinterface.NULL
    if isinstance(value, Mapping | pd.DataFrame):
        return _sample(value)
    if isinstance(value, list | tuple) and (as_list or not all(map(np.isscalar, value))):
        return rinterface.ListSexpVector([_value(each) for each in value])
    if isinstance(getattr(value, "dtype", None), pd.CategoricalDtype):
        column = pd.Categorical(value)
        codes, levels = column.codes + 1, column.categories.astype(str)
        factor = _evaluated(
            "function(x, labels, o) factor(x, seq_along(labels), labels, ordered=o)"
        )
        return factor(_value(codes), _value(levels), bool(column.ordered))
    if np.ma.isMaskedArray(value):
        value = np.ma.filled(value.astype(float), np.nan)
    array = np.asarray(value)
    vector = _vector(array.ravel("F"))
    if array.ndim > 1:
        vector.do_slot_assign("dim", rinterface.IntSexpVector(array.shape))
    return vector


def _vector(array: np.ndarray) -> Any:
    kind = array.dtype.kind
    if kind == "b":
        return rinterface.BoolSexpVector(array.tolist())
    if kind in "iu" and np.abs(array.astype(float)).max(initial=0) < _LARGEST_INTEGER:
        return rinterface.IntSexpVector.from_memoryview(array.astype(np.int32).data)
    if kind in "iuf":
        return rinterface.FloatSexpVector.from_memoryview(array.astype(float).data)
    missing = pd.isna(array)
    if kind in "UO" and all(isinstance(each, str) for each in array[~missing]):
        texts = zip(array.tolist(), missing, strict=True)
        return rinterface.StrSexpVector([rinterface.NA_Character if no else x for x, no in texts])
    raise TraceError(f"R gets numbers, truth values and text, and no values of type {array.dtype}.")


def _unpacked(flat: Any) -> Any:
    """A list as a dict, and a vector as its names and its numbers."""
    (is_list,), names, values = flat
    if not is_list:
        return list(names), np.array(values.memoryview()).tolist() if len(values) else []
    if len(set(names) - {""}) != len(values):
        raise TraceError("each entry of the R function's list needs a name of its own.")
    return dict(zip(names, map(_unpacked, values), strict=True))


def _estimate(fields: dict[str, Any]) -> Estimate:
    if strangers := fields.keys() - set(_FIELDS):
        raise TraceError(f"in the R function's result: {unknown('entry', min(strangers), _FIELDS)}")
    value = _named("estimate", fields, [])
    errors, lower, upper = (_named(x, fields, list(value)) for x in ("std_error", "lower", "upper"))
    if lower.keys() != upper.keys():
        raise TraceError("the R function must give lower and upper for the same parameters.")
    _, df = fields.get("df", ([], []))
    _, converged = fields.get("converged", ([], []))
    return Estimate(
        value,
        errors,
        status=Status.OK if all(each == 1 for each in converged) else Status.NOT_CONVERGED,
        interval={name: (lower[name], upper[name]) for name in lower},
        df=df[0] if len(df) == 1 else _named("df", fields, list(value)) or None,
        p_value=_named("p_value", fields, list(value)),
        diagnostics=_named("diagnostics", fields, []),
    )


def _named(field: str, fields: dict[str, Any], like: list[str]) -> dict[str, float]:
    """A vector without names takes those of the estimate."""
    if isinstance(entry := fields.get(field, ([], [])), dict):
        raise TraceError(f"the R function's {field} is a list. Give a vector, as unlist() makes.")
    names, numbers = entry[0] or like[: len(like) if entry[1] else 0], entry[1]
    if len(set(names) - {""}) != len(numbers) or len(names) != len(numbers):
        raise TraceError(
            f"each number of the R function's {field} needs a name of its own, as in c(beta = 0.5)."
        )
    return dict(zip(names, numbers, strict=True))
