"""What the data say of the assumptions behind matching on expected output."""

import math
from collections.abc import Iterator, Mapping

import numpy as np

from mcsim.estimators import MatchedTsls
from mcsim.estimators.latent_inputs._matching import MatchingEstimator
from mcsim.model import CrossSection

_CLEAR_T = 2.0
_FEWEST_DEGREES = 10


def matching_cautions(
    method: MatchingEstimator, data: CrossSection, found: Mapping[str, float]
) -> Iterator[str]:
    """Each as a sentence."""
    for name in data.inputs:
        slope, error = _slope_of_output(data, name)
        if slope < _CLEAR_T * error:
            yield (
                f"At given wages, output does not clearly rise with {name}: the slope is "
                f"{slope:.3g} ({error:.2g}). Unless every input rises with productivity, the "
                "imputed inputs and the estimates are wrong."
            )
    if rootless := found.get("imputations_without_root"):
        yield (
            f"In {rootless:,.0f} imputations no input attains the firm's expected output, so "
            "the one that comes nearest is taken. Those rows are not usable."
        )
    if isinstance(method, MatchedTsls):
        several = np.count_nonzero(sum(np.isfinite(x) for x in data.inputs.values()) > 1)
        if several and not method.overidentification:
            yield (
                f"{several:,} firms report several inputs, of which only the first is used. "
                "Set overidentification=true to test the model on the others."
            )
        elif method.overidentification and not several:
            yield "No firm reports several inputs, so there is no test of overidentification."


def too_few_wages(method: MatchingEstimator, data: CrossSection) -> str:
    """The cause, if the wages take too few values for a pooled first stage. Else nothing."""
    wages = _by_firm(data, data.wages)[np.isfinite(data.output)]
    distinct = len(np.unique(wages[np.isfinite(wages).all(axis=1)], axis=0))
    needed = math.comb(method._usual_degree + len(data.wages), method._usual_degree)
    if method.scope == "within" or method.first_stage != "series" or not 0 < distinct < needed:
        return ""
    return (
        f"The wages take only {distinct} distinct sets of values, and a first stage of degree "
        f"{method._usual_degree} in them needs {needed}. Add markets, or lower the degree."
    )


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
