"""The covariance of a sum of scores: independent, clustered, or serially correlated."""

import math
import numbers
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from mcsim.model.errors import unknown
from mcsim.numerics.linalg import cross


def cluster_codes(cluster: Any, rows: int) -> tuple[Int[Array, " rows"], int]:
    """Any labels as 0, 1, ..., and a bound on their number that is known while tracing."""
    if np.shape(cluster) != (rows,):
        raise ValueError(
            f"cluster needs a label for each of the {rows} rows, and has shape {np.shape(cluster)}"
        )
    if isinstance(cluster, jax.core.Tracer):
        labels: Any = cluster
        order = jnp.argsort(labels)
        starts = jnp.append(False, labels[order][1:] != labels[order][:-1])
        return jnp.zeros(rows, int).at[order].set(jnp.cumsum(starts), unique_indices=True), rows
    distinct, codes = np.unique(np.asarray(cluster), return_inverse=True)
    return jnp.asarray(codes), len(distinct)


class Dependence:
    """How rows depend on each other, from a method's `errors`, `cluster` and `lags`.

    Args:
        independent: The method's kinds of errors for independent rows, with its default first.
    """

    def __init__(
        self, errors: str | None, cluster: Any, lags: Any, rows: int, independent: Sequence[str]
    ) -> None:
        given = {"cluster": cluster is not None, "newey_west": lags is not None}
        self.kind = errors or next((kind for kind in given if given[kind]), independent[0])
        if self.kind not in (valid := (*independent, *given)):
            raise ValueError(unknown("kind of errors", errors, valid))
        for kind, argument in (("cluster", "cluster"), ("newey_west", "lags")):
            if given[kind] and self.kind != kind:
                raise ValueError(
                    f"{argument} has no effect on {self.kind} errors; drop one of them"
                )
        if self.kind == "cluster":
            if cluster is None:
                raise ValueError("clustered errors need cluster=, a label for each row")
            self._codes, self._most_clusters = cluster_codes(cluster, rows)
        # The rule of Newey and West (1994).
        self._lags = math.floor(4 * (rows / 100) ** (2 / 9)) if lags is None else lags
        if lags is not None and not (isinstance(lags, numbers.Integral) and 0 <= int(lags) < rows):
            raise ValueError(f"lags must be a Python integer from 0 to {rows - 1}, not {lags!r}")

    def meat(self, scores: Float[Array, "k rows"]) -> Float[Array, "k k"]:
        """The covariance of the sum of the scores, with no small-sample factor."""
        if self.kind == "cluster":
            scores = self._by_cluster(scores.T).T
        total = cross(scores, scores)
        for lag in range(1, self._lags + 1) if self.kind == "newey_west" else ():
            lagged = cross(scores[:, lag:], scores[:, :-lag])
            total += (1 - lag / (self._lags + 1)) * (lagged + lagged.T)
        return total

    def units(self, used: Array) -> Array:
        """The clusters that hold a row that is used, or else those rows."""
        return (self._by_cluster(used * 1.0) > 0 if self.kind == "cluster" else used).sum()

    def small_sample_factor(self, used: Array, coefficients: int) -> Array | float:
        """That of Stata and statsmodels."""
        rows, units = used.sum(), self.units(used)
        if self.kind == "cluster":
            return units / (units - 1) * (rows - 1) / (rows - coefficients)
        return rows / (rows - coefficients) if self.kind == "HC1" else 1.0

    def _by_cluster(self, values: Array) -> Array:
        return jax.ops.segment_sum(values, self._codes, self._most_clusters)
