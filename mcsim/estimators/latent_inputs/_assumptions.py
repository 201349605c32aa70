"""What real data say of the assumptions behind matching on expected output."""

import math
from collections.abc import Iterator, Mapping

import numpy as np

from mcsim.model import CrossSection

_CLEAR_T = 2.0
_FEWEST_DEGREES = 10


def inputs_that_may_not_rise(data: CrossSection) -> Iterator[str]:
    """A warning for each input that does not clearly rise with output, given the wages."""
    for name in data.inputs:
        slope, error = _slope_of_output(data, name)
        if slope < _CLEAR_T * error:
            yield (
                f"At given wages, output does not clearly rise with {name}: the slope is "
                f"{slope:.3g} ({error:.2g}). Unless every input rises with productivity, the "
                "imputed inputs and the estimates are wrong."
            )


def distinct_wages(data: CrossSection) -> int:
    """The number of different sets of wages among the firms that have them all."""
    wages = _by_firm(data, data.wages)[np.isfinite(data.output)]
    return len(np.unique(wages[np.isfinite(wages).all(axis=1)], axis=0))


def _by_firm(data: CrossSection, columns: Mapping[str, object]) -> np.ndarray:
    spread = [np.broadcast_to(np.asarray(x), data.output.shape) for x in columns.values()]
    return np.stack(spread, axis=-1)


def _slope_of_output(data: CrossSection, name: str) -> tuple[float, float]:
    """Within markets, among the firms that report this input. NaN if they are too few."""
    given = {**data.wages, **data.shifters, **data.instruments, **data.controls}
    values = _by_firm(data, {"": data.output, name: data.inputs[name]})
    reports = np.isfinite(values).all(axis=-1)
    others = _by_firm(data, given)[reports]
    # A latent wage is missing for nearly all of these firms.
    others = others[:, 2 * np.isfinite(others).sum(axis=0) > len(others)]
    rows = np.column_stack([values[reports], others])
    complete = np.isfinite(rows).all(axis=1)
    markets = np.nonzero(reports)[0][complete] * (data.output.shape[1] > 1)
    _, market, sizes = np.unique(markets, return_inverse=True, return_counts=True)
    if (degrees := len(market) - len(sizes) - rows.shape[1]) < _FEWEST_DEGREES:
        return math.nan, math.nan
    centered = np.column_stack(
        [x - (np.bincount(market, x) / sizes)[market] for x in rows[complete].T]
    )
    pair, others = centered[:, :2], centered[:, 2:]
    y, x = (pair - others @ np.linalg.lstsq(others, pair)[0]).T
    if not x.any():
        return math.nan, math.nan
    slope = x @ y / (x @ x)
    return float(slope), math.sqrt(((y - slope * x) ** 2).sum() / degrees / (x @ x))
