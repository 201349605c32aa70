"""The covariance of a sum of scores: independent, clustered, or serially correlated."""

import math
import numbers
from collections.abc import Sequence
from typing import Any

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from mcsim.model.errors import unknown
from mcsim.numerics.linalg import cross
from mcsim.numerics.toolkit.copies import count_copies, resampling
from mcsim.numerics.toolkit.factors import Factor


class Dependence:
    """How rows depend on each other, from a method's `errors`, `cluster` and `lags`.

    Args:
        independent: The method's kinds of errors for independent rows, with its default first.
        weight: For each row, a size that grows with its copies in `cluster_bootstrap`.
        used: The rows that are not left out, or None for all.

    Attributes:
        copies: How many observations each row stands for.
        clusters: Each row's cluster, if the errors are clustered.
    """

    def __init__(
        self,
        errors: str | None,
        cluster: Any,
        lags: Any,
        independent: Sequence[str],
        weight: Float[Array, " rows"],
        used: Bool[Array, " rows"] | None = None,
    ) -> None:
        rows = len(weight)
        given = {"cluster": cluster is not None, "newey_west": lags is not None}
        self.kind = errors or next((kind for kind in given if given[kind]), independent[0])
        if self.kind not in (valid := (*independent, *given)):
            raise ValueError(unknown("kind of errors", errors, valid))
        for kind, argument in (("cluster", "cluster"), ("newey_west", "lags")):
            if given[kind] and self.kind != kind:
                raise ValueError(
                    f"{argument} has no effect on {self.kind} errors; drop one of them"
                )
        if lags is not None and not (isinstance(lags, numbers.Integral) and 0 <= int(lags) < rows):
            raise ValueError(f"lags must be a Python integer from 0 to {rows - 1}, not {lags!r}")
        if self.kind == "cluster":
            if cluster is None:
                raise ValueError("clustered errors need cluster=, a label for each row")
            self.clusters = Factor.of(cluster, rows)
        if self.kind == "cluster" and resampling():
            copies = self.clusters.by_row(count_copies(self.clusters.sums(weight)))
        else:
            copies = count_copies(weight)
        self.copies = copies if used is None else copies * used
        self._lags: int | None = None if lags is None else int(lags)
        self._used = used

    def meat(self, scores: Float[Array, "k rows"]) -> Float[Array, "k k"]:
        """The covariance of the sum of the scores, with no small-sample factor."""
        if resampling():  # a score is the sum over its copies, and each is squared on its own
            scores /= jnp.sqrt(jnp.maximum(self.copies, 1))
        if self.kind == "newey_west":
            return self._newey_west(scores)
        if self.kind == "cluster":
            scores = self.clusters.sums(scores.T).T
        return cross(scores, scores)

    @property
    def observations(self) -> Array:
        """The number of observations that are used."""
        return self.copies.sum()

    @property
    def units(self) -> Array:
        """The number of clusters in use, or of observations if the errors are not clustered."""
        if self.kind != "cluster":
            return self.observations
        return self.clusters.most(self.copies).sum()

    def small_sample_factor(self, coefficients: Any) -> Array | float:
        """The correction that Stata and statsmodels apply."""
        rows, units = self.observations, self.units
        if self.kind == "cluster":
            return units / (units - 1) * (rows - 1) / (rows - coefficients)
        return rows / (rows - coefficients) if self.kind == "HC1" else 1.0

    def _newey_west(self, scores: Array) -> Array:
        rows = scores.shape[1]
        most = math.floor(_rule_for_lags(rows)) if self._lags is None else self._lags
        lags: Array | int = most
        if self._used is not None:
            # Close the gaps, so that a lag counts only the rows that are used.
            places = jnp.where(self._used, jnp.cumsum(self._used) - 1, rows)
            scores = jnp.zeros_like(scores).at[:, places].set(scores, mode="drop")
            if self._lags is None:
                lags = jnp.floor(_rule_for_lags(self._used.sum()))
        total = cross(scores, scores)
        for lag in range(1, most + 1):
            lagged = cross(scores[:, lag:], scores[:, :-lag])
            total += jnp.maximum(1 - lag / (lags + 1), 0) * (lagged + lagged.T)
        return total


def _rule_for_lags(rows: Any) -> Any:
    """The rule of Newey and West (1994). The margin keeps a whole number from rounding down."""
    return 4 * (rows / 100) ** (2 / 9) + 1e-9
