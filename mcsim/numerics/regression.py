"""Least squares, two-stage least squares and binary choice."""

from dataclasses import dataclass
from typing import Literal

import jax
import jax.numpy as jnp
from jax.scipy.special import log_ndtr, ndtr
from jaxtyping import Array, Bool, Float

from mcsim.model import Estimate, Status
from mcsim.numerics import solvers
from mcsim.numerics.linalg import (
    combine,
    cross,
    invert_gram,
    solve_redundant,
    standardize,
    stored,
    summed_to,
    weighted_mean,
    with_constant,
)
from mcsim.numerics.toolkit.copies import count_copies
from mcsim.numerics.toolkit.fits import Names, named

_HUGE = 1e100  # the square of a larger number may overflow


@dataclass(frozen=True)
class Regression:
    """A linear fit. The intercept is the first coefficient.

    The coefficients' error is `bread` times the sum of instruments x weight x residual.
    """

    coefficients: Float[Array, " k"]
    residual: Float[Array, " *rows"]
    singular: Bool[Array, ""]
    bread: Float[Array, "k q"]
    instruments: Float[Array, "q *rows"]
    weight: Float[Array, " *rows"]
    explained: Float[Array, " k-1"]  # the share of each regressor that the instruments explain

    def covariance(self, residual: Array | None = None) -> Float[Array, "k k"]:
        """The heteroskedasticity-robust sandwich, with no small-sample factor."""
        scores = self.weight * (self.residual if residual is None else residual)
        squares = scores**2 / jnp.maximum(count_copies(self.weight), 1)
        squares = summed_to(squares, self.instruments.shape[1:])
        return self.bread @ cross(self.instruments, self.instruments * squares) @ self.bread.T

    def influence(self) -> Float[Array, "k clusters"]:
        """Each cluster's part of the error, for rows of shape (members, clusters)."""
        return self.bread @ (self.instruments * (self.weight * self.residual)).sum(axis=1)

    @property
    def observations(self) -> Array:
        """The number of observations that are not left out."""
        return (count_copies(self.weight) * (self.weight > 0)).sum()

    @property
    def std_error(self) -> Float[Array, " k"]:
        """Heteroskedasticity-robust standard errors."""
        return jnp.sqrt(jnp.diagonal(self.covariance()))

    @property
    def first_stage_f(self) -> Float[Array, " k-1"]:
        """For each regressor, the classical F statistic of all instruments."""
        count = len(self.instruments)
        return self.explained / (1 - self.explained) * (self.observations - count) / (count - 1)

    def estimate(self, names: Names = "beta") -> Estimate:
        """As an `Estimate` with robust errors and its status. `names` is as in `Fit.estimate`."""
        too_few = self.observations <= len(self.coefficients)
        status = Status.of(too_few_observations=too_few, singular=self.singular)
        return Estimate(
            named(names, self.coefficients), named(names, self.std_error), status=status
        )


def _check_layout(name: str, x: Array, y: Array) -> None:
    rows = x.shape[1:]
    if len(rows) == y.ndim and all(
        1 in pair or pair[0] == pair[1] for pair in zip(rows, y.shape, strict=True)
    ):
        return
    remedy = ""
    if x.shape == y.shape:
        remedy = f" Pass {name}[None]."
    elif x.ndim == 2 and x.shape[:1] == y.shape:
        remedy = f" Pass {name}.T."
    raise ValueError(
        f"regress takes variables along the first axis, so {name} must have shape "
        f"(k, {', '.join(map(str, y.shape))}), not {x.shape}.{remedy} mcsim.numerics.ols and tsls "
        "take a row for each observation"
    )


def _without_missing(x: Array, weight: Array) -> Array:
    """Zeros in place of what a weight of zero would not cancel, such as NaN."""
    used = summed_to(weight, x.shape[1:]) != 0
    return jnp.where(used | (jnp.abs(x) < _HUGE), x, 0.0)


def regress(
    y: Float[Array, " *rows"],
    x: Float[Array, "regressors *rows"],
    *,
    instruments: Float[Array, "instruments *rows"] | None = None,
    weight: Float[Array, " *rows"] | None = None,
) -> Regression:
    """OLS or 2SLS of y on a constant and x. Variables go along the first axis.

    Args:
        instruments: They must list the exogenous regressors too.
        weight: Inverse variances, as in `ols`. Rows of weight zero are left out, and may hold NaN.
            Where they are finite, their `residual` is the error of the prediction.
    """
    _check_layout("x", x, y)
    if instruments is not None:
        _check_layout("instruments", instruments, y)
    if weight is None:
        weight = jnp.ones(y.shape)
    elif jnp.shape(weight) != y.shape:
        raise ValueError(f"weight must have shape {y.shape}, as y, not {jnp.shape(weight)}")
    else:
        weight = jnp.asarray(weight, float)
        weight = stored(jnp.where(weight < 0, jnp.nan, weight))
        y, x = _without_missing(y[None], weight)[0], _without_missing(x, weight)
        instruments = None if instruments is None else _without_missing(instruments, weight)
    regressors, mean, scale = standardize(x, weight)
    if instruments is None:
        z, z_weight = with_constant(regressors), weight
    else:
        z_weight = summed_to(weight, instruments.shape[1:])
        z = with_constant(standardize(instruments, z_weight)[0])
    level = weighted_mean(y[None], weight)[0]
    z_gram = cross(z, z * z_weight)
    z_inverse, singular = invert_gram(z_gram)
    if instruments is None:
        to_coefficients, explained = z_inverse, jnp.ones(len(x))
    else:
        z_by_x = jnp.hstack([z_gram[:, :1], cross(z, regressors * weight)])
        first_stage = z_inverse @ z_by_x
        projected = z_by_x.T @ first_stage
        inverse, unidentified = invert_gram(projected)
        explained = jnp.diagonal(projected)[1:] / weight.sum()
        singular |= unidentified | (explained < 1e-20).any()
        to_coefficients = inverse @ first_stage.T
    standard = to_coefficients @ cross(z, ((y - level) * weight)[None])[:, 0]
    residual = y - level - standard[0] - combine(standard[1:], regressors)
    to_units = jnp.diag(jnp.append(1.0, 1 / scale)).at[0, 1:].set(-mean / scale)
    coefficients = (to_units @ standard).at[0].add(level.reshape(()))
    return Regression(
        coefficients, residual, singular, to_units @ to_coefficients, z, weight, explained
    )


def partial_out(
    values: Float[Array, "p *rows"], x: Float[Array, "q *rows"], weight: Array
) -> Array:
    """What a constant and x leave unexplained. The x may be collinear.

    What they explain wholly becomes exactly zero, or its rounding noise would pass for variation.
    """
    values = values - weighted_mean(values, weight)
    if len(x) == 0:
        return values
    x = standardize(x, weight)[0]
    left = values - combine(solve_redundant(cross(x, x * weight), cross(x * weight, values)).T, x)
    return left * (weighted_mean(left**2, weight) > 1e-18 * weighted_mean(values**2, weight))


def binary_choice(
    outcome: Bool[Array, " *rows"],
    x: Float[Array, "terms *rows"],
    weight: Array,
    link: Literal["logit", "probit"],
) -> tuple[Float[Array, " *rows"], Bool[Array, ""]]:
    """Fitted probabilities by maximum likelihood, and whether the search converged."""
    sign, share = jnp.where(outcome, 1.0, -1.0), weight / weight.sum()
    log_cdf, cdf = (jax.nn.log_sigmoid, jax.nn.sigmoid) if link == "logit" else (log_ndtr, ndtr)

    def loss(index: Array) -> Array:
        return -(share * log_cdf(sign * index)).sum()

    def model(coefficients: Array) -> solvers.Local:
        index = combine(coefficients, x)
        slope, curvature = jax.jvp(jax.grad(loss), (index,), (jnp.ones_like(index),))
        return loss(index), cross(x, slope[None])[:, 0], cross(x, x * curvature)

    solution = solvers.minimize(model, jnp.zeros(len(x)))
    return cdf(combine(solution.point, x)), solution.converged
