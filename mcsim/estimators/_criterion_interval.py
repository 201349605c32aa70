"""Intervals from a criterion itself, for where it is flat or has rival minima.

A value of an elasticity is accepted if the criterion, minimised over all else, rises by less than a
chi-square quantile. The criterion is scaled so that, where it is a parabola, this is Wald's
interval with the sandwich error. The search for a limit starts at the furthest rival that is
accepted, doubles its step until a value is rejected, and then halves the gap.
"""

from collections.abc import Iterator, Mapping
from typing import Any, Literal, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import ndtri
from jaxtyping import Array, Bool, Float

from mcsim.estimators._panel import Limits, PanelEstimator
from mcsim.model import Panel
from mcsim.model.settings.coercion import Fraction
from mcsim.numerics import solvers
from mcsim.numerics.linalg import invert_gram
from mcsim.numerics.two_step import GmmFit

_TOLERATED = 1.25  # half-widths of Wald's interval
_LONGEST_FIRST_STEP = 0.1
_PRECISION, _MOST_TRIALS, _PROFILE_STEPS = 0.02, 18, 25
_REACH = 5.0  # of a search that has no bounds


class Objective(NamedTuple):
    """The function that was minimised, and its minima.

    Attributes:
        minima: The ends of the searches, with the estimate first.
        contenders: Those that only the value of the criterion sets behind the estimate.
        scale: Makes a rise of it chi-square, if rows are independent and nothing else is estimated.
        least_inflation: The least that the sandwich may change that scale by.
    """

    model: solvers.Model
    minima: solvers.Searched
    contenders: Bool[Array, " starts"]
    box: solvers.Box
    scale: Any = 1.0
    least_inflation: float = 1.0

    @classmethod
    def of_gmm(cls, fit: GmmFit, moments: Any, contenders: Array, box: solvers.Box) -> "Objective":
        """The objective of the second step."""
        model = solvers.sum_of_squares(lambda point: fit.root @ moments(point))
        return cls(model, fit.minima, contenders, box)


class CriterionEstimator(PanelEstimator):
    """A proxy estimator that searches for the minimum of a criterion.

    Attributes:
        interval: That of the parameters which the criterion may not pin down. `criterion` holds
            the values that it does not reject. `auto` is Wald's, joined with that where it reaches
            a quarter further.
        level: The level of that interval.
    """

    interval: Literal["auto", "criterion", "wald"] = "auto"
    level: Fraction = 0.95

    _inverts_proxy = True

    def _cautions_of_data(self, data: Panel) -> Iterator[str]:
        if gross := data.free.keys() & data.proxy.keys():
            yield (
                f"With {', '.join(sorted(gross))} as both an input and the proxy, gross output is "
                "not identified unless its price varies and persists. With its share of revenue, "
                "use --estimator gnr --share."
            )

    def _limits(self, criterion: Objective, places: Mapping[str, int], influence: Array) -> Limits:
        """For the parameters at these places of the criterion's point and of `influence`."""
        if self.interval == "wald":
            return {}
        at = np.array(list(places.values()))
        variance = (influence[at] ** 2).sum(axis=1)
        curved = 2 * jnp.diagonal(invert_gram(criterion.minima.hessian[0])[0])[at] / criterion.scale
        inflation = jnp.where(jnp.isfinite(variance / curved), variance / curved, 1.0)
        quantile = ndtri((1 + self.level) / 2)
        rise = quantile**2 * jnp.maximum(inflation, criterion.least_inflation) / criterion.scale

        def limit(at: Array, side: Array, rise: Array, half: Array) -> Array:
            return _limit(criterion, at, side, rise, half, lazy=self.interval == "auto")

        arguments = (jnp.repeat(each, 2) for each in (at, rise, quantile * jnp.sqrt(variance)))
        at_each, rises, halves = arguments
        found = jax.vmap(limit)(at_each, jnp.tile(jnp.array([-1.0, 1.0]), len(at)), rises, halves)
        return {
            name: (low, high)
            for name, (low, high) in zip(places, found.reshape(-1, 2), strict=True)
        }

    def _intervals(
        self, limits: Limits, point: Mapping[str, Array], errors: Mapping[str, Array]
    ) -> tuple[Limits, dict[str, Array]]:
        joined, is_flat = {}, jnp.array(False)
        for name, (lower, upper) in limits.items():
            estimate, half = point[name], ndtri((1 + self.level) / 2) * errors[name]
            fails = ~(jnp.maximum(estimate - lower, upper - estimate) <= _TOLERATED * half)
            joined[name] = (
                jnp.where(fails, jnp.fmin(lower, estimate - half), estimate - half),
                jnp.where(fails, jnp.fmax(upper, estimate + half), estimate + half),
            )
            is_flat |= fails
        flags = {"flat_criterion": is_flat} if limits else {}
        return joined if self.interval == "auto" else limits, flags


class _Bracket(NamedTuple):
    inside: Float[Array, " p"]
    outside: Array  # NaN until a value has been rejected
    step: Array
    trials: Array
    done: Array


def _limit(
    criterion: Objective, at: Array, side: Array, rise: Array, half: Array, lazy: bool
) -> Array:
    """One limit. If `lazy`, Wald's stands once a value just beyond it has been rejected."""
    model, points = jax.jit(criterion.model), criterion.minima.point
    best, ceiling = points[0, at], criterion.minima.value[0] + rise
    lower, upper = (jnp.broadcast_to(each, points[0].shape) for each in criterion.box)
    edge = jnp.clip(best + side * _REACH, lower[at], upper[at])
    accepted = (criterion.contenders & (jax.vmap(model)(points)[0] <= ceiling)).at[0].set(True)
    anchor = points[jnp.argmax(jnp.where(accepted, side * points[:, at], -jnp.inf))]
    first_step = jnp.fmin(_TOLERATED * half, _LONGEST_FIRST_STEP)

    def narrow(state: _Bracket) -> _Bracket:
        further = side * jnp.minimum(side * state.inside[at] + state.step, side * edge)
        value = jnp.where(jnp.isnan(state.outside), further, (state.inside[at] + state.outside) / 2)
        box = lower.at[at].set(value), upper.at[at].set(value)
        profile = solvers.minimize(model, state.inside.at[at].set(value), box, _PROFILE_STEPS)
        passes = profile.value <= ceiling
        inside = jnp.where(passes, profile.point, state.inside)
        outside = jnp.where(passes, state.outside, value)
        reach = jnp.abs(outside - best)
        done = (inside[at] == edge) | (jnp.abs(outside - inside[at]) <= _PRECISION * reach)
        done |= lazy & (reach <= _TOLERATED * half * (1 + 1e-9))
        return _Bracket(inside, outside, 2 * state.step, state.trials + 1, done)

    start = _Bracket(anchor, jnp.array(jnp.nan), first_step, jnp.array(0), jnp.array(False))
    end = jax.lax.while_loop(
        lambda state: ~state.done & (state.trials < _MOST_TRIALS), narrow, start
    )
    return jnp.where(jnp.isnan(end.outside), end.inside[at], (end.inside[at] + end.outside) / 2)
