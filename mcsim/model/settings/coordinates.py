"""The values of a swept setting as the labels of its dimension."""

from collections.abc import Sequence
from typing import Any

import jax
import numpy as np
import pandas as pd

from mcsim.model.hashes import digest
from mcsim.model.settings.description import describe

_MOST_ELEMENTS_SHOWN = 9
_DIGITS = 6


def as_coordinate(labels: Sequence[Any]) -> list[Any]:
    """Labels of one type that netCDF can hold."""
    plain = [describe(label) for label in labels]
    kinds = set(map(type, plain))
    if kinds == {int, float}:
        return [float(label) for label in plain]
    if len(kinds) == 1 and kinds <= {bool, int, float, str}:
        return plain
    return list(map(as_text, labels, plain))


def as_text(label: Any, described: Any) -> str:
    """A value that is no number, readably."""
    if isinstance(label, np.ndarray | jax.Array | pd.Series) and str(label.dtype)[:3] != "key":
        return _of_array(np.asarray(label))
    if hasattr(label, "get_params") and not isinstance(label, type):  # a scikit-learn model
        return " ".join(repr(label).split())
    if hasattr(label, "dist") and hasattr(label, "kwds"):  # one of SciPy's laws
        arguments = [*map(str, label.args), *(f"{k}={v}" for k, v in label.kwds.items())]
        return f"{label.dist.name}({', '.join(arguments)})"
    return str(described.get("_function_", described) if isinstance(described, dict) else described)


def _of_array(array: np.ndarray) -> str:
    """As a list. Where that leaves out elements or digits, a hash tells it from its neighbours."""
    shown, is_whole = array, array.size <= _MOST_ELEMENTS_SHOWN
    if not is_whole:
        shown = array.ravel()[:3]
    if array.dtype.kind == "f":
        rounded = np.reshape([float(f"{each:.{_DIGITS}g}") for each in shown.flat], shown.shape)
        is_whole &= np.allclose(rounded, shown, 4 * np.finfo(array.dtype).eps, 0, equal_nan=True)
        shown = rounded
    text = str(shown.tolist())
    if shown.size < array.size:
        text = f"{text[:-1]}, ...] ({' x '.join(map(str, array.shape))})"
    return text if is_whole else f"{text} #{digest(str(array.tolist()))[:6]}"
