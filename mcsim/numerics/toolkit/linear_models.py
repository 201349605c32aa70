"""OLS, 2SLS and LIML on data with a row for each observation, as statsmodels takes them."""

from collections.abc import Sequence
from typing import Any, Literal, NamedTuple

import jax.numpy as jnp
from jax.scipy.linalg import solve_triangular
from jaxtyping import Array, ArrayLike, Float

from mcsim.model import Status
from mcsim.numerics.linalg import (
    COLLINEAR,
    ROUNDING_SHARE,
    combine,
    cross,
    decorrelate,
    invert_gram,
)
from mcsim.numerics.strength import WEAK
from mcsim.numerics.toolkit.fits import Fit, unless
from mcsim.numerics.toolkit.sandwiches import Dependence

Errors = Literal["classical", "HC0", "HC1", "HC2", "HC3", "cluster", "newey_west"]

_KINDS = ("classical", "HC0", "HC1")
_POWER_OF_LEVERAGE = {"HC2": 0.5, "HC3": 1.0}


def add_constant(x: ArrayLike) -> Float[Array, "n k+1"]:
    """A column of ones, and then the vector or the columns of `x`."""
    x = jnp.asarray(x, float)
    if x.ndim not in (1, 2):
        raise ValueError(f"x must have shape (n,) or (n, k), not {x.shape}")
    return jnp.column_stack([jnp.ones(len(x)), x])


def ols(
    y: ArrayLike,
    x: ArrayLike,
    *,
    errors: Errors | None = None,
    cluster: ArrayLike | None = None,
    lags: int | None = None,
    weight: ArrayLike | None = None,
) -> Fit:
    """Least squares. No constant is added: use `add_constant`.

    Args:
        y: The outcome, of shape (n,).
        x: The regressors, of shape (n,) or (n, k).
        errors: `classical` (the default), `HC0` to `HC3`, `cluster` or `newey_west`.
        cluster: A label for each row. It implies clustered errors.
        lags: The last lag of Bartlett's kernel; by default 4 (n / 100)^(2/9), rounded down. It
            implies Newey-West errors.
        weight: Inverse variances. Rows of weight zero are left out, and may hold NaN.
    """
    rows = _Rows(y, weight, errors, cluster, lags, (*_KINDS, *_POWER_OF_LEVERAGE))
    basis = _Basis.of(rows.columns("x", x))
    coefficients = basis.inverse @ (basis.variables @ rows.y)
    return rows.fit(basis, basis.variables, coefficients, basis.inverse, basis.singular)


def tsls(
    y: ArrayLike,
    exogenous: ArrayLike | None,
    endogenous: ArrayLike,
    instruments: ArrayLike,
    *,
    errors: Errors | None = None,
    cluster: ArrayLike | None = None,
    lags: int | None = None,
    weight: ArrayLike | None = None,
) -> Fit:
    """Two-stage least squares, with the arguments and coefficients in linearmodels' order.

    The diagnostic `first_stage_f` is the Cragg-Donald statistic, which for one endogenous
    regressor is the classical F of the excluded instruments. Below 10 it is flagged.

    Args:
        y: The outcome, of shape (n,).
        exogenous: Regressors that are their own instruments, such as `jnp.ones(n)`, or None.
        endogenous: The other regressors.
        instruments: The excluded instruments.
        errors: As in `ols`, without `HC2` and `HC3`. So are `cluster`, `lags` and `weight`.
    """
    rows = _Rows(y, weight, errors, cluster, lags, _KINDS)
    return _k_class(rows, exogenous, endogenous, instruments, None)


def liml(
    y: ArrayLike,
    exogenous: ArrayLike | None,
    endogenous: ArrayLike,
    instruments: ArrayLike,
    *,
    fuller: ArrayLike = 0.0,
    errors: Errors | None = None,
    cluster: ArrayLike | None = None,
    lags: int | None = None,
    weight: ArrayLike | None = None,
) -> Fit:
    """Limited-information maximum likelihood, with the arguments of `tsls`.

    Its errors are the usual ones, which do not allow for many instruments.

    Args:
        fuller: Fuller's constant. With 1, the estimator has moments and is nearly unbiased.
    """
    rows = _Rows(y, weight, errors, cluster, lags, _KINDS)
    return _k_class(rows, exogenous, endogenous, instruments, fuller)


def _k_class(rows: "_Rows", exogenous: Any, endogenous: Any, instruments: Any, fuller: Any) -> Fit:
    """LIML with Fuller's constant, or 2SLS if that is None."""
    own = jnp.zeros((0, rows.count)) if exogenous is None else rows.columns("exogenous", exogenous)
    suspect = rows.columns("endogenous", endogenous)
    outside = rows.columns("instruments", instruments)
    if len(outside) < len(suspect):
        raise ValueError(
            f"{len(suspect)} endogenous regressors need as many instruments, not {len(outside)}"
        )
    regressors = _Basis.of(jnp.vstack([own, suspect]))
    first_stage = _Basis.of(jnp.vstack([own, outside]))
    x, z = regressors.variables, first_stage.variables
    joint = jnp.vstack([rows.y, x[len(own) :]])
    unexplained = _residuals(joint, z, first_stage.inverse)
    within = cross(unexplained, unexplained)
    gained = joint - unexplained
    if len(own):
        included = x[: len(own)]
        gained = _residuals(gained, included, invert_gram(cross(included, included))[0])
    between, spare = cross(gained, gained), rows.dependence.observations - len(z)

    strength = _smallest_root(between[1:, 1:], within[1:, 1:]) * spare / len(outside)
    diagnostics = {"first_stage_f": strength, "weak_instruments": strength < WEAK}
    excess = jnp.zeros(())  # kappa - 1
    if fuller is not None:
        excess = _smallest_root(between, within) - fuller / spare
        diagnostics["kappa"] = 1 + excess
    left = jnp.vstack([jnp.zeros_like(own), unexplained[1:]])
    projected = x - left
    moments = projected - excess * left
    bread, unidentified = invert_gram(cross(projected, projected) - excess * cross(left, left))
    irrelevant = (jnp.diagonal(between) < 1e-20 * jnp.diagonal(within))[1:].any()
    singular = regressors.singular | first_stage.singular | unidentified | irrelevant
    coefficients = bread @ (moments @ rows.y)
    return rows.fit(regressors, projected, coefficients, bread, singular, diagnostics)


def _residuals(values: Array, x: Array, inverse: Array) -> Array:
    return values - combine(cross(values, x) @ inverse, x)


def _smallest_root(between: Array, within: Array) -> Array:
    """The smallest r at which `between - r within` is singular. `within` may be singular."""
    if len(between) == 1:
        return between[0, 0] / within[0, 0]
    factor = jnp.linalg.cholesky(between + within)
    half = solve_triangular(factor, between, lower=True)
    share = jnp.linalg.eigvalsh(solve_triangular(factor, half.T, lower=True))[0]
    return jnp.maximum(share, 0) / (1 - share)


class _Basis(NamedTuple):
    """Nearly orthogonal variables, of which the first j span the same space as those of x."""

    variables: Float[Array, "k n"]
    inverse: Float[Array, "k k"]  # of their cross-products
    to_units: Float[Array, "k k"]  # turns their coefficients into those of x
    singular: Array
    finite: Array

    @classmethod
    def of(cls, x: Float[Array, "k n"]) -> "_Basis":
        """The basis of x, which is singular if the others explain one variable to rounding."""
        variables, change = decorrelate(x)
        inverse, singular = invert_gram(cross(variables, variables))
        squares = (x**2).sum(axis=1)
        inflation = squares * (change * (inverse @ change)).sum(axis=0)
        singular |= (inflation > 1 / ROUNDING_SHARE).any()
        return cls(variables, inverse, change.T, singular, jnp.isfinite(squares).all())


class _Rows:
    """The observations, each times the root of its weight, with variables along the first axis."""

    def __init__(
        self, y: Any, weight: Any, errors: str | None, cluster: Any, lags: Any, kinds: Sequence[str]
    ) -> None:
        y = jnp.asarray(y, float)
        if y.ndim != 1:
            raise ValueError(f"y must have shape (n,), not {y.shape}. Flatten it with y.ravel()")
        self.count = len(y)
        self._root = jnp.ones_like(y) if weight is None else jnp.sqrt(jnp.asarray(weight, float))
        if self._root.shape != y.shape:
            raise ValueError(f"weight must have shape {y.shape}, as y, not {self._root.shape}")
        self.used = self._root != 0
        self.y = jnp.where(self.used, y * self._root, 0.0)
        used = None if weight is None else self.used
        self.dependence = Dependence(errors, cluster, lags, kinds, self._root**2, used)

    def columns(self, name: str, x: Any) -> Float[Array, "k n"]:
        """One weighted matrix of the data, with zeros in the rows that are left out."""
        if isinstance(x, list | tuple) and x and jnp.ndim(x[0]) and len(x) != self.count:
            raise ValueError(f"{name} is a list of variables. Join them with jnp.column_stack")
        x = jnp.asarray(x, float)
        if x.ndim not in (1, 2) or len(x) != self.count or not x.size:
            turned = x.ndim == 2 and x.shape[1] == self.count
            remedy = f". Pass {name}.T" if turned else ""
            raise ValueError(
                f"{name} must have shape ({self.count},) or ({self.count}, k), a row for each "
                f"value of y, not {x.shape}{remedy}"
            )
        return jnp.where(self.used, x.reshape(self.count, -1).T * self._root, 0.0)

    def fit(
        self,
        regressors: _Basis,
        instruments: Array,
        coefficients: Array,
        bread: Array,
        singular: Array,
        diagnostics: dict[str, Array] | None = None,
    ) -> Fit:
        """The result, with its sandwich."""
        x, to_units, dependence = regressors.variables, regressors.to_units, self.dependence
        residual, spare = self.y - coefficients @ x, dependence.observations - len(x)
        if dependence.kind == "classical":
            covariance = bread * (residual @ residual / spare)
        else:
            scores = instruments * residual
            if dependence.kind in _POWER_OF_LEVERAGE:
                free = 1 - (combine(bread, x) * x).sum(axis=0) / jnp.maximum(dependence.copies, 1)
                scores /= unless(free < COLLINEAR, free) ** _POWER_OF_LEVERAGE[dependence.kind]
            factor = dependence.small_sample_factor(len(x))
            covariance = factor * bread @ dependence.meat(scores) @ bread
        df = dependence.units - 1 if dependence.kind == "cluster" else spare
        # Data that are not finite make a fit that is not finite, which says more than "singular".
        collinear = singular & regressors.finite
        return Fit(
            unless(singular, to_units @ coefficients),
            unless(singular, to_units @ covariance @ to_units.T),
            Status.of(too_few_observations=(spare < 1) | (df < 1), singular=collinear),
            df,
            jnp.where(self.used, unless(singular, residual) / self._root, 0.0),
            diagnostics=diagnostics or {},
            factors=(to_units, unless(singular, covariance)),
        )
