"""OLS, 2SLS and LIML on data with a row for each observation, as statsmodels takes them."""

from collections.abc import Sequence
from typing import Any, Literal

import jax.numpy as jnp
from jax.scipy.linalg import solve_triangular
from jaxtyping import Array, ArrayLike, Float

from mcsim.model import Status
from mcsim.numerics.linalg import COLLINEAR, combine, cross, invert_gram
from mcsim.numerics.strength import WEAK
from mcsim.numerics.toolkit.absorbing import AbsorbedEffects
from mcsim.numerics.toolkit.fits import Fit, unless
from mcsim.numerics.toolkit.observations import Observations, Orthogonalized
from mcsim.numerics.toolkit.sandwiches import Dependence

Errors = Literal["classical", "HC0", "HC1", "HC2", "HC3", "cluster", "newey_west"]

_KINDS = ("classical", "HC0", "HC1")
_POWER_OF_LEVERAGE = {"HC2": 0.5, "HC3": 1.0}
_LOST_IN_ABSORBING = 1e4  # its iterations leave two digits fewer than rounding would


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
    absorb: Sequence[ArrayLike] | ArrayLike | None = None,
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
        absorb: Fixed effects, as a list with each kind's labels: `[unit, period]`. They include
            the constant, so x must have none. Labels in NumPy arrays are the quickest.
    """
    rows = _Rows(y, weight, absorb, errors, cluster, lags, (*_KINDS, *_POWER_OF_LEVERAGE))
    basis = rows.basis(rows.columns("x", x))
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
    absorb: Sequence[ArrayLike] | ArrayLike | None = None,
) -> Fit:
    """Two-stage least squares, with the arguments and coefficients in linearmodels' order.

    The diagnostic `first_stage_f` is the Cragg-Donald statistic, which for one endogenous
    regressor is the classical F of the excluded instruments. Below 10 it is flagged.

    Args:
        y: The outcome, of shape (n,).
        exogenous: Regressors that are their own instruments, such as `jnp.ones(n)`, or None.
        endogenous: The other regressors.
        instruments: The excluded instruments.
        errors: As in `ols`, without `HC2` and `HC3`. So are `cluster`, `lags`, `weight` and
            `absorb`.
    """
    rows = _Rows(y, weight, absorb, errors, cluster, lags, _KINDS)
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
    absorb: Sequence[ArrayLike] | ArrayLike | None = None,
) -> Fit:
    """Limited-information maximum likelihood, with the arguments of `tsls`.

    Its errors are the usual ones, which do not allow for many instruments.

    Args:
        fuller: Fuller's constant. With 1, the estimator has moments and is nearly unbiased.
    """
    rows = _Rows(y, weight, absorb, errors, cluster, lags, _KINDS)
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
    regressors = rows.basis(jnp.vstack([own, suspect]))
    first_stage = rows.basis(jnp.vstack([own, outside]))
    x, z = regressors.variables, first_stage.variables
    joint = jnp.vstack([rows.y, x[len(own) :]])
    unexplained = _residuals(joint, z, first_stage.inverse)
    within = cross(unexplained, unexplained)
    gained = joint - unexplained
    if len(own):
        included = x[: len(own)]
        gained = _residuals(gained, included, invert_gram(cross(included, included))[0])
    between, spare = cross(gained, gained), rows.spare - len(z)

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


class _Rows(Observations):
    """The observations of a linear model, with its fixed effects and the kind of its errors."""

    def __init__(
        self,
        y: Any,
        weight: Any,
        absorb: Any,
        errors: str | None,
        cluster: Any,
        lags: Any,
        kinds: Sequence[str],
    ) -> None:
        super().__init__(y, weight)
        used = None if weight is None else self.used
        self.dependence = Dependence(errors, cluster, lags, kinds, self.root**2, used)
        self._effects = None if absorb is None else AbsorbedEffects(absorb, self.root**2)
        self._stalled: Any = False
        self.spare = self.dependence.observations  # less the effects
        if self._effects:
            if errors in _POWER_OF_LEVERAGE:
                raise ValueError(f"{errors} needs each row's leverage, which absorb does not give")
            self.y = self._absorbed(self.y[None])[0]
            self.spare -= self._effects.rank

    def _absorbed(self, x: Float[Array, "k n"]) -> Float[Array, "k n"]:
        assert self._effects is not None
        residuals, converged = self._effects.remove(self.unweighted(x).T)
        self._stalled |= ~converged
        return residuals.T * self.root

    def basis(self, x: Float[Array, "k n"]) -> Orthogonalized:
        """The basis of what the effects leave of these variables."""
        if not self._effects:
            return Orthogonalized.of(x)
        return Orthogonalized.of(self._absorbed(x), _LOST_IN_ABSORBING * (x**2).sum(axis=1))

    def _effects_counted(self) -> Any:
        """The effects that count in the small-sample factor."""
        if not self._effects:
            return 0
        if self.dependence.kind == "cluster":
            return self._effects.rank_beyond(self.dependence.clusters)
        return self._effects.rank

    def fit(
        self,
        regressors: Orthogonalized,
        instruments: Array,
        coefficients: Array,
        bread: Array,
        singular: Array,
        diagnostics: dict[str, Array] | None = None,
    ) -> Fit:
        """The result, with its sandwich."""
        x, to_units, dependence = regressors.variables, regressors.to_units, self.dependence
        residual, spare = self.y - coefficients @ x, self.spare - len(x)
        if dependence.kind == "classical":
            covariance = bread * (residual @ residual / spare)
        else:
            scores = instruments * residual
            if dependence.kind in _POWER_OF_LEVERAGE:
                free = 1 - (combine(bread, x) * x).sum(axis=0) / jnp.maximum(dependence.copies, 1)
                scores /= unless(free < COLLINEAR, free) ** _POWER_OF_LEVERAGE[dependence.kind]
            factor = dependence.small_sample_factor(len(x) + self._effects_counted())
            covariance = factor * bread @ dependence.meat(scores) @ bread
        df = dependence.units - 1 if dependence.kind == "cluster" else spare
        status = Status.of(
            too_few_observations=(spare < 1) | (df < 1),
            # Data that are not finite make a fit that is not finite, which says more.
            singular=singular & regressors.finite,
            not_converged=self._stalled,
        )
        return Fit(
            unless(singular, to_units @ coefficients),
            unless(singular, to_units @ covariance @ to_units.T),
            status,
            df,
            self.unweighted(unless(singular, residual)),
            diagnostics=diagnostics or {},
            factors=(to_units, unless(singular, covariance)),
        )
