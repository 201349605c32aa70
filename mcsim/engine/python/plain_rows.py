"""A shortcut for the row of a Python fit that succeeds and returns only floats.

`record` makes the row of any fit, but its checks cost a fit of 2 ms a twentieth of its time. So it
is used once for each set of names, and gives the layout of all later rows with those names.
"""

import math
from collections.abc import Hashable, Mapping
from typing import Any

from mcsim.model import Estimate, Status


def plain_row(estimate: Any, truth: Mapping[str, Any]) -> tuple[Hashable, list[float]] | None:
    """The names and the row, or None if the fit is not so plain."""
    if type(estimate) is not Estimate or estimate.status is not Status.OK:
        return None
    value, errors, interval = estimate.value, estimate.std_error, estimate.interval
    tests, diagnostics = estimate.p_value, estimate.diagnostics
    are_dicts = {*map(type, (value, errors, interval, tests, diagnostics))} == {dict}
    if not are_dicts or interval or estimate.df is not None or estimate.confidence_set is not None:
        return None
    if estimate.resampled is not None or type(estimate.statistic) is not dict or estimate.statistic:
        return None
    true = {name: truth[name] for name in value if name in truth}
    row: list[Any] = [0.0, *value.values(), *errors.values(), *true.values()]
    row += [*tests.values(), *diagnostics.values()]
    if not all(isinstance(each, float) and math.isfinite(each) for each in row):
        return None
    return tuple(map(tuple, (value, errors, true, tests, diagnostics))), row
