"""The differenced and level equations of a dynamic panel, and their instruments.

The matrix of instruments is mostly zeros and is never formed. A lagged instrument belongs to one
equation, and is one column of the data. The exogenous and the collapsed ones run across equations.
"""

from collections.abc import Collection

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from mcsim.estimators._panel import Rows, lag, now, paired, without_period_means
from mcsim.estimators.dynamic._instruments import Lags
from mcsim.numerics.linalg import combine, standardize

ByEquation = Float[Array, "equations firms"]


class Equations:
    """The differenced equations come first. All is scaled by the root of the sampling weights.

    Attributes:
        y, x: The regressors are the inputs, their lags and that of output: `slopes` in all. Period
            effects follow, and the standardised controls with their lags.
    """

    def __init__(
        self, rows: Rows, lags: Lags, exogenous: Collection[str], outside: Array, demean: bool
    ) -> None:
        periods, system = lags.periods, lags.system
        levels = rows.stack([*rows.inputs.values(), rows.y])
        if demean:
            levels = without_period_means(levels, rows.weight) * (rows.weight > 0)
            outside = without_period_means(outside, rows.weight)
        in_levels = paired(rows.weight)
        weights = [paired(in_levels), in_levels] if system else [paired(in_levels)]
        self.weight, self.differenced = jnp.concatenate(weights), periods - 2
        self.slopes, self._root = 2 * len(levels) - 1, jnp.sqrt(self.weight)
        is_in_levels = np.arange(len(self.weight))[:, None] >= self.differenced

        def stacked(x: Array) -> Array:
            parts = [_changes(x), x] if system else [_changes(x)]
            return jnp.concatenate(parts, axis=-2) * self._root

        dummies = np.eye(periods - 1)[int(not system) :, :, None] * jnp.ones_like(in_levels)
        controls, _, self.scale_of_controls = standardize(rows.controls, rows.weight)
        shifters: list[Array] = [jnp.asarray(dummies), now(controls), lag(controls)]
        self.y = stacked(now(levels[-1]))
        self.x = stacked(jnp.concatenate([now(levels[:-1]), lag(levels), *shifters]))

        # In the system, the period effects and the controls instrument the levels alone.
        running = [self.x[self.slopes :] * is_in_levels if system else self.x[self.slopes :]]
        # Other exogenous variables may be related to the firm effect, so only differences serve.
        is_exogenous = np.array([*(name in exogenous for name in rows.inputs), False])
        given = jnp.concatenate([levels[is_exogenous], outside])
        running.append(
            stacked(jnp.concatenate([now(given), lag(levels[is_exogenous])])) * ~is_in_levels
        )
        if system:
            running.append(stacked(_changes(given)) * is_in_levels)

        endogenous, groups = levels[~is_exogenous], lags.groups()
        sources = jnp.concatenate([endogenous, _changes(endogenous) * (in_levels > 0)], axis=1)
        if lags.collapse:
            running += [self._across_equations(sources, pairs) for pairs in groups]
            groups = []
        self._running = jnp.concatenate(running)
        equation, source = np.array(groups, int).reshape(-1, 2).T
        self._equation = np.tile(equation, len(sources))
        lagged = sources[:, source].reshape(len(self._equation), sources.shape[-1])
        self._lagged = lagged * self._root[self._equation]
        self._to_equation = np.eye(len(self.weight))[self._equation]

    def _across_equations(self, sources: Array, pairs: list[tuple[int, int]]) -> Array:
        equation, source = np.array(pairs).T
        blank = jnp.zeros((len(sources), *self.weight.shape))
        return blank.at[:, equation].set(sources[:, source]) * self._root

    def by_firm(self, values: ByEquation) -> Float[Array, "instruments firms"]:
        """Z'v for each firm."""
        running = (self._running * values).sum(axis=1)
        return jnp.concatenate([self._lagged * values[self._equation], running])

    def totals(self, values: Float[Array, "p equations firms"]) -> Float[Array, "instruments p"]:
        """Z'v over all firms."""
        return jax.lax.map(lambda each: self.by_firm(each).sum(axis=1), values).T

    def expand(self, coefficients: Float[Array, " instruments"]) -> ByEquation:
        """Z times the coefficients."""
        of_lags, of_running = jnp.split(coefficients, [len(self._equation)])
        return (self._to_equation.T * of_lags) @ self._lagged + combine(of_running, self._running)

    def first_gram(self) -> Float[Array, "instruments instruments"]:
        """Z'HZ. H is that of differenced white noise, or the identity for the system."""
        h = np.eye(len(self.weight))
        if len(h) == self.differenced:
            h = 2 * h - np.eye(len(h), k=1) - np.eye(len(h), k=-1)
        lagged = self._lagged @ self._lagged.T * h[self._equation][:, self._equation]
        mixed = self.totals(jnp.matmul(h, self._running))
        return jnp.hstack([jnp.vstack([lagged, mixed[: len(lagged)].T]), mixed])


def _changes(x: Array) -> Array:
    return now(x) - lag(x)
