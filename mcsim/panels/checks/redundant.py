"""Columns that cannot play their part, because they are constant or repeat another."""

import itertools
from collections.abc import Iterator, Mapping

import numpy as np

from mcsim.panels.roles import Roles

_FEWEST_ROWS = 10  # fewer may lie on a line by chance


def redundant(columns: Mapping[str, np.ndarray], kept: np.ndarray, roles: Roles) -> Iterator[str]:
    """Warnings that name them. The columns are in logs where the estimator takes logs."""
    inputs = [*roles.free, *roles.state]
    names = roles.output, *inputs, *roles.proxy, *roles.instruments, *roles.wages
    varying = {}
    for name in dict.fromkeys(names):
        column = columns[name][kept]
        known = column[np.isfinite(column)]
        if len(known) and known.min() < known.max():
            varying[name] = column
        elif len(known) >= _FEWEST_ROWS:
            yield f"{name} has the same value in every row."
    copies = [(name, name) for name in inputs if name in roles.instruments]
    copies += [
        (first, second)
        for first, second in itertools.combinations(varying, 2)
        if _on_a_line(varying[first], varying[second])
    ]
    for first, second in copies:
        if first in inputs and second in roles.instruments:
            yield f"The instrument {second} is the input {first}, which thus counts as exogenous."
        else:
            yield f"{second} repeats {first}: one is a linear function of the other."


def _on_a_line(x: np.ndarray, y: np.ndarray) -> bool:
    both = np.isfinite(x) & np.isfinite(y)
    if both.sum() < _FEWEST_ROWS:
        return False
    x, y = x[both] - x[both].mean(), y[both] - y[both].mean()
    return bool((x @ y) ** 2 > (1 - 1e-10) * (x @ x) * (y @ y))
