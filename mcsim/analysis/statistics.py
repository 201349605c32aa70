"""Statistics along the last axis, each with its Monte Carlo standard error.

NaN marks a replication that does not count, so one mask serves means, shares and quantiles alike.
"""

from typing import Any

import numpy as np

Measured = tuple[np.ndarray, np.ndarray]
Z_95 = 1.959963984540054  # the normal quantile of a two-sided 95% interval


def count(values: np.ndarray) -> np.ndarray:
    """The replications that count."""
    return np.count_nonzero(~np.isnan(values), axis=-1)


def mean(values: np.ndarray) -> np.ndarray:
    """The mean."""
    return np.sum(values, axis=-1, where=~np.isnan(values)) / count(values)


def centered(values: np.ndarray) -> np.ndarray:
    """Deviations from the mean."""
    return values - mean(values)[..., None]


def variance(values: np.ndarray) -> np.ndarray:
    """The variance with divisor R - 1."""
    replications = count(values)
    # Equal values must give exactly zero, although their mean may be rounded.
    varies = np.fmax.reduce(values, axis=-1) - np.fmin.reduce(values, axis=-1) != 0
    squares = np.where(varies, mean(centered(values) ** 2), 0.0)
    return np.where(replications > 1, squares * (replications / (replications - 1)), np.nan)


def average(values: np.ndarray) -> Measured:
    """The mean and its error."""
    return mean(values), np.sqrt(variance(values) / count(values))


def root_average(values: np.ndarray) -> Measured:
    """The square root of the mean, and its error by the delta method."""
    square, error = average(values)
    return np.sqrt(square), np.where(error == 0, 0.0, error / (2 * np.sqrt(square)))


def ratio_of_means(values: np.ndarray, reference: np.ndarray, power: float = 1.0) -> Measured:
    """A power of the ratio, over the replications that have both, and its error."""
    values = np.where(np.isnan(reference), np.nan, values)
    reference = np.where(np.isnan(values), np.nan, reference)
    own, other = mean(values), mean(reference)
    _, relative_error = average(values / own[..., None] - reference / other[..., None])
    ratio = (own / other) ** power
    return ratio, power * ratio * relative_error


def share(indicators: np.ndarray) -> Measured:
    """The share of ones and its binomial error."""
    proportion, replications = mean(indicators.astype(float)), count(indicators)
    error = np.sqrt(proportion * (1 - proportion) / replications)
    return proportion, np.where(error == 0, error_of_unanimity(replications), error)


def error_of_unanimity(replications: Any) -> Any:
    """The error of a share of 0 or 1, which the binomial formula takes for certain.

    Agresti and Coull (1998) add two successes and two failures. Twice this error is close to
    3 / R, the usual 95% limit for an event that was never seen.
    """
    adjusted = 2 / (replications + 4)
    return np.sqrt(adjusted * (1 - adjusted) / (replications + 4))


def indicator(condition: np.ndarray, *operands: np.ndarray) -> np.ndarray:
    """A comparison that is NaN, not false, where an operand is NaN."""
    result = condition.astype(np.float32)
    for operand in operands:
        result[np.isnan(operand)] = np.nan
    return result


class Quantiles:
    """Sample quantiles. Their errors come from order statistics and assume no distribution."""

    def __init__(self, values: np.ndarray) -> None:
        self._sorted = np.sort(values, axis=-1)
        self._count = count(values)

    def at(self, level: float | np.ndarray) -> np.ndarray:
        """The quantile, interpolated linearly."""
        position = np.clip(np.nan_to_num(level), 0, 1) * np.maximum(self._count - 1, 0)
        below, above = (
            np.take_along_axis(self._sorted, index.astype(int)[..., None], axis=-1)[..., 0]
            for index in (np.floor(position), np.ceil(position))
        )
        return np.where(below == above, below, below + (position % 1) * (above - below))

    def error(self, level: float) -> np.ndarray:
        """The length of the 95% interval of the quantile, over 2 x 1.96."""
        margin = Z_95 * np.sqrt(level * (1 - level) / self._count)
        length = self.at(level + margin) - self.at(level - margin)
        return np.where(self._count > 1, length / (2 * Z_95), np.nan)

    def measured(self, level: float) -> Measured:
        """The quantile and its error, which is NaN where too few draws lie beyond it to tell."""
        margin = Z_95 * np.sqrt(level * (1 - level) / self._count)
        return self.at(level), np.where(margin < min(level, 1 - level), self.error(level), np.nan)

    def median(self) -> Measured:
        """The median and its error."""
        return self.at(0.5), self.error(0.5)

    def interquartile_range(self) -> Measured:
        """The range and its error; the two quartiles have correlation 1/3 in large samples."""
        low, high = self.error(0.25), self.error(0.75)
        return self.at(0.75) - self.at(0.25), np.sqrt(low**2 + high**2 - 2 * low * high / 3)
