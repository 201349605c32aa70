"""Demirer's inequalities as scores by firm, each with a mean of at least zero at the truth.

With m = y - f(x; theta) and the groups formed at t, given the state at t:

    mean              E[m | high] >= E[m | low]                          (3.7, 6.1)
    dominance         P(m > s | high) >= P(m > s | low)                  (section 3.4.1)
    likelihood_ratio  P_high(B2) P_low(B1) >= P_high(B1) P_low(B2)       (section 3.4.2)
    markov            Cov(m_{t+1}, m_t) >= 0                             (appendix B)

The timing `now` takes m at t, and `lag` takes it at t + 1.
"""

from collections.abc import Callable, Sequence

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from mcsim.estimators._panel import Column, lag, now
from mcsim.estimators.bounds._groups import Groups, Score, fold
from mcsim.numerics.linalg import stored
from mcsim.numerics.regression import partial_out
from mcsim.numerics.sorting import quantiles

Scores = Float[Array, "variables moments firms"]
Nuisance = Callable[[Array, Array, Array], Groups]

_THRESHOLDS = np.array([0.25, 0.5, 0.75])


def exceeds(m: Array, thresholds: Array) -> Array:
    """Indicators that rise with m, so that the high group's mean is the larger one."""
    return (m > thresholds[:, None, None]).astype(float)


class Inequalities:
    """The moment sets of one sample. The propensities are fitted once, for every theta.

    Args:
        high: Whether the proxy exceeds each cutoff, in the first period of each pair.
        basis: A polynomial in the state in that period.
        weight: That of each pair.
        cells: Indicators, each of which turns a conditional inequality into an unconditional one.
        groups: Fits the nuisance functions.
    """

    def __init__(
        self,
        high: Array,
        basis: Array,
        weight: Array,
        cells: Array,
        timing: Sequence[str],
        score: Score,
        groups: Nuisance,
    ) -> None:
        self._groups = groups(fold(high), fold(basis), fold(weight))
        self.thin_share = self._groups.thin_share
        self._basis, self._weight, self._score = basis, weight, score
        self._cells = fold(cells * weight).reshape(2, len(cells), len(weight), -1)
        self._timings = [{"lag": now, "now": lag}[name] for name in timing]

    def _by_firm(self, scores: Array) -> Scores:
        """From (folds, cutoffs, variables, rows) to sums by cell and firm."""
        # Left to XLA, the scores are computed for each cell, and their sums do not vectorise.
        scores = stored(scores).reshape(*scores.shape[:3], 1, *self._cells.shape[2:])
        cells = self._cells[:, None, None]
        sums = sum(
            scores[..., period, :] * cells[..., period, :] for period in range(cells.shape[-2])
        )
        ordered = jnp.transpose(stored(sums), (2, 1, 3, 0, 4))
        padded = ordered.reshape(len(ordered), -1, 2 * ordered.shape[-1])
        return padded[..., : self._weight.shape[1]]

    def mean(self, values: Float[Array, "variables periods firms"]) -> Scores:
        """Linear in the values, so one call on (y, x) serves every Cobb-Douglas theta."""
        dated = jnp.concatenate([timing(values) for timing in self._timings])
        scores = self._by_firm(self._groups.difference(fold(dated), self._score))
        by_timing = scores.reshape(len(self._timings), len(values), *scores.shape[1:])
        return by_timing.swapaxes(0, 1).reshape(len(values), -1, scores.shape[-1])

    def _indicators(self, m: Column) -> list[Array]:
        """m against its quartiles. Taking out a function of the state leaves the orders intact."""
        indicators = []
        for timing in self._timings:
            net = partial_out(timing(m)[None], self._basis[1:], self._weight)[0]
            indicators.append(
                exceeds(net, quantiles(net.ravel(), self._weight.ravel() > 0, _THRESHOLDS))
            )
        return indicators

    def dominance(self, m: Column) -> Array:
        """First-order stochastic dominance of the high group. The paper prints it reversed."""
        indicators = fold(jnp.concatenate(self._indicators(m)))
        scores = self._groups.difference(indicators, self._score)
        return self._by_firm(scores).reshape(-1, m.shape[1])

    def likelihood_ratio(self, m: Column) -> Array:
        """The monotone likelihood ratio, between neighbouring quarters of m."""
        scores = []
        for above in self._indicators(m):
            bins = -jnp.diff(above, axis=0, prepend=1.0, append=0.0)
            by_row = self._groups.likelihood_ratio(fold(bins), self._score)
            scores.append(self._by_firm(by_row).reshape(-1, m.shape[1]))
        return jnp.concatenate(scores)

    def markov(self, m: Column) -> Array:
        """B.3 with period means removed, which is half the gap of B.5 once that has its squares."""
        count = jnp.maximum(self._weight.sum(axis=1, keepdims=True), 1)
        later, earlier = (
            x - (x * self._weight).sum(axis=1, keepdims=True) / count for x in (now(m), lag(m))
        )
        return (later * earlier * self._weight).sum(axis=0)[None]
