"""The performance measures of a block of (series, replication) arrays.

The classical ones follow Morris, White and Crowther (2019), as rsimsum computes them.
"""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import special

from mcsim.analysis import statistics as stats
from mcsim.analysis.statistics import Measured

# The count of replications behind each measure, where it is not `n_valid`.
COUNTS = {
    "n_std_error": (
        "mean_se",
        "model_se",
        "model_se_error",
        "mean_variance",
        "median_variance",
        "bias_eliminated_coverage",
    ),
    "n_interval": ("coverage", "rejection_rate"),
    "n_length": ("interval_length", "median_interval_length"),
    "n_paired": (
        *("precision_gain", "bias_difference", "mse_difference", "relative_rmse", "relative_mse"),
        *("relative_sd", "relative_interval_length"),
    ),
}
BY_LEVEL = (
    "bias_eliminated_coverage",
    "coverage",
    "rejection_rate",
    "interval_length",
    "median_interval_length",
    "relative_interval_length",
)


@dataclass(frozen=True)
class ValidDraws:
    """A block of the draws, in which every failed or absent entry is NaN."""

    estimate: np.ndarray
    truth: np.ndarray
    std_error: np.ndarray
    lower: np.ndarray
    upper: np.ndarray
    df: np.ndarray
    covered: np.ndarray
    null: np.ndarray

    @classmethod
    def of(cls, raw: Mapping[str, np.ndarray]) -> "ValidDraws":
        """From the variables of the draws. `ok` marks the successful fits."""

        def kept(values: np.ndarray, where: np.ndarray) -> np.ndarray:
            if np.isnan(values).all():
                return np.broadcast_to(np.nan, values.shape)
            return (
                values.astype(float, copy=False) if where.all() else np.where(where, values, np.nan)
            )

        ok, std_error = raw["ok"] == 1, raw["std_error"]
        estimated = ok & np.isfinite(raw["estimate"])
        return cls(
            estimate=kept(raw["estimate"], estimated),
            truth=raw["truth"].astype(float, copy=False),
            std_error=kept(std_error, estimated & np.isfinite(std_error)),
            lower=kept(raw["lower"], ok),
            upper=kept(raw["upper"], ok),
            df=raw["df"],
            covered=kept(raw["covered"], ok),
            null=raw["null"],
        )

    def margin(self, level: float) -> np.ndarray:
        """Half the length of Wald's interval."""
        tail = (1 + level) / 2
        margin = special.ndtri(tail) * self.std_error
        if (student := ~np.isnan(self.df)).any():
            # The quantile is slow, and most fits share their degrees of freedom.
            distinct, which = np.unique(self.df[student], return_inverse=True)
            margin[student] = special.stdtrit(distinct, tail)[which] * self.std_error[student]
        return margin

    @property
    def has_own_interval(self) -> np.ndarray:
        """By series. One that is missing in some replications is not made up for by Wald's."""
        return ~(np.isnan(self.lower) & np.isnan(self.covered)).all(axis=-1, keepdims=True)

    def limits(self, level: float) -> tuple[np.ndarray, np.ndarray]:
        """The estimator's own interval, or else Wald's."""
        own, margin = self.has_own_interval, self.margin(level)
        lower = np.where(own, self.lower, self.estimate - margin)
        upper = np.where(own, self.upper, self.estimate + margin)
        lower[np.isnan(upper)] = np.nan
        return lower, upper

    def covers(self, lower: np.ndarray, upper: np.ndarray) -> np.ndarray:
        """Whether these limits hold the truth, or a confidence set's own verdict."""
        inside = stats.indicator((lower <= self.truth) & (self.truth <= upper), lower, self.truth)
        return np.where(np.isnan(self.covered), inside, self.covered)


def measure(
    block: ValidDraws, reference: ValidDraws, levels: Any, probabilities: Sequence[float]
) -> dict[str, np.ndarray]:
    """Every measure, its `_mcse` and the counts. A list of levels or probabilities adds an axis."""
    results = {}
    groups = _accuracy(block), _spread(block), _by_level(block, reference, levels)
    for group in (*groups, _paired(block, reference), _quantiles(block, probabilities)):
        for name, result in group:
            if isinstance(result, tuple):
                results[name], results[f"{name}_mcse"] = result
            else:
                results[name] = result
    return results


Results = Iterator[tuple[str, Measured | np.ndarray]]


def _accuracy(block: ValidDraws) -> Results:
    reported = ~(np.isnan(block.estimate) & np.isnan(block.lower) & np.isnan(block.covered))
    yield "n_valid", reported.sum(axis=-1)
    unknown = np.isnan(block.truth)
    yield "n_no_truth", np.where(unknown.all(axis=-1), 0, (reported & unknown).sum(axis=-1))
    yield "mean_truth", stats.mean(block.truth)
    yield "mean", stats.average(block.estimate)
    yield "median", stats.Quantiles(block.estimate).median()
    error = block.estimate - block.truth
    yield "bias", stats.average(error)
    zero_truth = (block.truth == 0).any(axis=-1, keepdims=True)
    yield "relative_bias", stats.average(np.where(zero_truth, np.nan, error / block.truth))
    yield "median_bias", stats.Quantiles(error).median()
    yield "mean_absolute_error", stats.average(np.abs(error))
    yield "median_absolute_error", stats.Quantiles(np.abs(error)).median()
    squared = np.square(error, out=error)
    yield "mse", stats.average(squared)
    yield "rmse", stats.root_average(squared)
    yield "heavy_tailed", _dominated_by_few(squared)


def _dominated_by_few(squared: np.ndarray) -> np.ndarray:
    """Whether the 5 largest squares exceed a quarter of the total, and twice their normal share."""
    few, replications = min(5, squared.shape[-1]), stats.count(squared)
    finite = np.nan_to_num(squared, nan=0.0)
    finite.partition(-few, axis=-1)
    weight = finite[..., -few:].sum(axis=-1) / finite.sum(axis=-1)
    tail = np.minimum(few / replications, 1)
    edge = special.ndtri(1 - tail / 2)
    if_normal = tail + 2 * edge * np.exp(-(edge**2) / 2) / np.sqrt(2 * np.pi)
    return weight > np.maximum(0.25, 2 * if_normal)


def _deviations(block: ValidDraws) -> np.ndarray:
    """The errors, since the truth may vary by replication. Without a truth, the estimates."""
    unknown = np.isnan(block.truth).all(axis=-1, keepdims=True)
    return block.estimate - np.where(unknown, 0.0, block.truth)


def _spread(block: ValidDraws) -> Results:
    deviations = _deviations(block)
    replications, sd = stats.count(deviations), np.sqrt(stats.variance(deviations))
    yield "sd", (sd, sd / np.sqrt(2 * (replications - 1)))
    yield "sd_robust_mcse", stats.root_average(stats.centered(deviations) ** 2)[1]
    yield "iqr", stats.Quantiles(deviations).interquartile_range()

    with_error = stats.count(block.std_error)
    yield "n_std_error", with_error
    yield "mean_se", stats.average(block.std_error)
    variances = block.std_error**2
    yield "mean_variance", stats.average(variances)
    yield "median_variance", stats.Quantiles(variances).median()
    model_se, model_se_mcse = stats.root_average(variances)
    yield "model_se", (model_se, model_se_mcse)
    deviations[np.isnan(block.std_error)] = np.nan
    ratio = model_se / np.sqrt(stats.variance(deviations))
    relative_mcse = np.sqrt((model_se_mcse / model_se) ** 2 + 1 / (2 * (with_error - 1)))
    yield "model_se_error", (100 * (ratio - 1), 100 * ratio * relative_mcse)


def _stacked(results: Sequence[Any]) -> Measured:
    value, error = np.stack(results, axis=-1)
    return value, error


def _quantiles(block: ValidDraws, probabilities: Sequence[float]) -> Results:
    if probabilities:
        yield "quantile", _stacked([*map(stats.Quantiles(block.estimate).measured, probabilities)])


def _by_level(block: ValidDraws, reference: ValidDraws, levels: Any) -> Results:
    results = [dict(_intervals(block, reference, level)) for level in np.ravel(levels)]
    for name, first in results[0].items():
        has_axis = name in BY_LEVEL and np.ndim(levels)
        yield name, _stacked([each[name] for each in results]) if has_axis else first


def _intervals(block: ValidDraws, reference: ValidDraws, level: float) -> Results:
    margin = block.margin(level)
    distance = np.abs(stats.centered(np.where(np.isnan(margin), np.nan, _deviations(block))))
    yield "bias_eliminated_coverage", stats.share(stats.indicator(distance <= margin, distance))
    del distance, margin

    yield "own_interval", block.has_own_interval[..., 0]
    (lower, upper), judged = block.limits(level), ~np.isnan(block.covered)
    yield "n_interval", (judged | ~np.isnan(lower)).sum(axis=-1)
    yield "coverage", stats.share(block.covers(lower, upper))
    rejected = stats.indicator((block.null < lower) | (block.null > upper), lower)
    # A projection with no limits comes from an empty set, which rejects every value.
    rejected[judged & np.isnan(lower) & (stats.count(lower) > 0)[..., None]] = 1
    yield "rejection_rate", stats.share(rejected)
    length = upper - lower
    yield "n_length", stats.count(length)
    yield "interval_length", stats.average(length)
    yield "median_interval_length", stats.Quantiles(length).median()
    lower, upper = reference.limits(level)
    yield "relative_interval_length", stats.ratio_of_means(length, upper - lower)


def _paired(block: ValidDraws, of_reference: ValidDraws) -> Results:
    """Comparisons with the reference estimator, on the replications in which both succeeded."""
    reference = of_reference.estimate - of_reference.truth
    error = np.where(np.isfinite(reference), block.estimate - block.truth, np.nan)
    reference[np.isnan(error)] = np.nan
    pairs = stats.count(error)
    yield "n_paired", pairs
    yield "bias_difference", stats.average(error - reference)
    yield "mse_difference", stats.average(error**2 - reference**2)
    ratio, ratio_mcse = stats.ratio_of_means(error**2, reference**2)
    yield "relative_mse", (ratio, ratio_mcse)
    yield "relative_rmse", (np.sqrt(ratio), ratio_mcse / (2 * np.sqrt(ratio)))
    squares = stats.centered(error) ** 2, stats.centered(reference) ** 2
    yield "relative_sd", stats.ratio_of_means(*squares, power=0.5)
    own, other = stats.variance(error), stats.variance(reference)
    covariance = stats.mean(stats.centered(error) * stats.centered(reference)) * pairs / (pairs - 1)
    unexplained = np.maximum(1 - covariance**2 / (own * other), 0)
    ratio = other / own
    yield "precision_gain", (100 * (ratio - 1), 200 * ratio * np.sqrt(unexplained / (pairs - 1)))
