"""Quantile regression, by the interior-point method of Portnoy and Koenker (1997)."""

import numbers
from typing import Any, Literal, NamedTuple

import jax
import jax.numpy as jnp
from jax.scipy.special import ndtri
from jax.scipy.stats import norm
from jaxtyping import Array, ArrayLike, Float

from mcsim.model import Status
from mcsim.numerics.linalg import cross, inverse_root, invert_gram
from mcsim.numerics.sorting import quantiles
from mcsim.numerics.toolkit.fits import Fit, unless
from mcsim.numerics.toolkit.observations import Observations, Orthogonalized
from mcsim.numerics.toolkit.sandwiches import Dependence

_MOST_STEPS = 200
_GAP = 1e-11  # between the criterion and its lower bound, in units of a typical residual
_TO_THE_BOUNDARY = 0.9995


def quantile_regression(
    y: ArrayLike,
    x: ArrayLike,
    *,
    quantile: ArrayLike = 0.5,
    errors: Literal["robust", "classical", "cluster", "newey_west"] | None = None,
    cluster: ArrayLike | None = None,
    lags: int | None = None,
    weight: ArrayLike | None = None,
) -> Fit:
    """A linear conditional quantile. No constant is added: use `add_constant`.

    Where several coefficients fit equally well, as for the median of an even number of values, it
    gives some in between.

    Args:
        y: The outcome, of shape (n,).
        x: The regressors, of shape (n,) or (n, k).
        quantile: One number between 0 and 1. For several, use `jax.vmap`.
        errors: `robust` (the default) is Powell's sandwich, and `classical` takes the residuals
            for independent of x. Both use Hall and Sheather's bandwidth. `cluster` and `lags` are
            as in `ols`.
        weight: The weight of each row's loss. Rows of weight zero are left out, and may hold NaN.
    """
    if jnp.ndim(quantile) or (isinstance(quantile, numbers.Real) and not 0 < quantile < 1):
        raise ValueError(f"quantile must be one number strictly between 0 and 1, not {quantile}")
    level = jnp.asarray(quantile, float)
    level = unless((level <= 0) | (level >= 1), level)
    rows = Observations(y, weight)
    weights, used = rows.root**2, None if weight is None else rows.used
    dependence = Dependence(errors, cluster, lags, ("robust", "classical"), weights, used)
    basis = Orthogonalized.of(rows.columns("x", x))

    # The search is for a correction to least squares, so it is free of the outcome's origin.
    start = basis.inverse @ (basis.variables @ rows.y)
    left = (rows.y - start @ basis.variables) * rows.root
    unit = jnp.abs(left).sum() / rows.used.sum()
    weighted = basis.variables * rows.root
    correction, ranks, converged = _search(left / jnp.where(unit > 0, unit, 1.0), weighted, level)
    coefficients = start + unit * correction
    residual = rows.unweighted(rows.y - coefficients @ basis.variables)

    if dependence.kind == "classical":
        width = _bandwidth(level, residual, rows.unweighted(rows.y), rows.used)
        kernel = 0.75 * jnp.maximum(1 - (residual / width) ** 2, 0)
        bread = basis.inverse * width * weights.sum() / (kernel @ weights)
    else:
        width = _bandwidth(level, residual, residual, rows.used)
        density = norm.pdf(residual / width) / width
        bread, _ = invert_gram(cross(basis.variables * density, basis.variables))
    if dependence.kind in ("robust", "classical"):
        meat = level * (1 - level) * dependence.meat(weighted)
    else:
        factor = dependence.small_sample_factor(len(start))
        meat = factor * dependence.meat(weighted * (ranks - (1 - level)))
    covariance = unless(basis.singular, bread @ meat @ bread)

    spare = dependence.observations - len(start)
    df = dependence.units - 1 if dependence.kind == "cluster" else spare
    status = Status.of(
        too_few_observations=(spare < 1) | (df < 1),
        singular=basis.singular & basis.finite,
        not_converged=~converged,
    )
    return Fit(
        unless(basis.singular, basis.to_units @ coefficients),
        basis.to_units @ covariance @ basis.to_units.T,
        status,
        df,
        unless(basis.singular, residual),
        factors=(basis.to_units, covariance),
    )


def _bandwidth(level: Array, residual: Array, spread_of: Array, used: Array) -> Array:
    """Hall and Sheather's, in the residuals' units, and halved while it reaches beyond 0 or 1."""
    z, count = ndtri(level), used.sum()
    width = (ndtri(0.975) ** 2 * 1.5 * norm.pdf(z) ** 2 / (2 * z**2 + 1) / count) ** (1 / 3)
    width /= 2 ** jnp.maximum(jnp.ceil(jnp.log2(width / jnp.minimum(level, 1 - level))), 0)
    low, high = quantiles(residual, used, jnp.array([0.25, 0.75]))
    # R takes the residuals' standard deviation, and statsmodels that of the outcome.
    sd = jnp.std(spread_of, where=used, ddof=1 if spread_of is residual else 0)
    scale = jnp.where(high - low > 1e-8 * sd, jnp.minimum(sd, (high - low) / 1.34), sd)
    return scale * (ndtri(level + width) - ndtri(level - width))


class _Iterate(NamedTuple):
    """The residual of a row is `above - below`. At the optimum its rank is 1 above the fit."""

    coefficients: Float[Array, " k"]
    rank: Float[Array, " n"]
    rest: Float[Array, " n"]  # one less the rank, which subtraction would round to zero
    above: Float[Array, " n"]
    below: Float[Array, " n"]

    @property
    def gap(self) -> Array:
        return (self.rank * self.below + self.rest * self.above).mean()

    def moved(self, change: "_Iterate") -> "_Iterate":
        """As far along the change as keeps all parts positive, and a whole step at most."""

        def length(*pairs: tuple[Array, Array]) -> Array:
            fastest = jnp.maximum(*(-step / value for value, step in pairs)).max()
            return _TO_THE_BOUNDARY / jnp.maximum(fastest, _TO_THE_BOUNDARY)

        of_ranks = length((self.rank, change.rank), (self.rest, change.rest))
        of_fit = length((self.above, change.above), (self.below, change.below))
        lengths = _Iterate(of_fit, of_ranks, of_ranks, of_fit, of_fit)
        return jax.tree.map(lambda value, size, step: value + size * step, self, lengths, change)


def _search(y: Float[Array, " n"], x: Float[Array, "k n"], level: Array) -> tuple[Array, ...]:
    """The coefficients, the regression rank scores, and whether Mehrotra's steps converged."""

    def step(state: tuple[_Iterate, Array]) -> tuple[_Iterate, Array]:
        at, steps = state
        ease = 1 / (at.below / at.rank + at.above / at.rest)
        root = inverse_root(cross(x * ease, x))

        def newton(for_rank: Any, for_rest: Any) -> _Iterate:
            """The change that brings `rank * below` and `rest * above` to these."""
            pull = at.above - at.below + for_rank / at.rank - for_rest / at.rest
            coefficients = root.T @ (root @ (x @ (ease * pull + at.rank - (1 - level))))
            rank = ease * (pull - coefficients @ x)
            above = (for_rest + at.above * rank) / at.rest - at.above
            below = (for_rank - at.below * rank) / at.rank - at.below
            return _Iterate(coefficients, rank, -rank, above, below)

        bold = newton(0.0, 0.0)
        aim = at.gap / 2 * (at.moved(bold).gap / at.gap) ** 3
        careful = newton(aim - bold.rank * bold.below, aim - bold.rest * bold.above)
        return at.moved(careful), steps + 1

    ones = jnp.ones_like(y)
    above, below = jnp.maximum(y, 0) + 1 - level, jnp.maximum(-y, 0) + 1 - level
    start = _Iterate(jnp.zeros(len(x)), (1 - level) * ones, level * ones, above, below)
    # A typical residual is far above the mean if a few are huge, and so the gap goes by the small.
    enough = _GAP / len(y) ** 0.5
    end, _ = jax.lax.while_loop(
        lambda state: (state[0].gap > enough) & (state[1] < _MOST_STEPS),
        step,
        (start, jnp.array(0)),
    )
    return unless(jnp.isnan(end.gap), end.coefficients), end.rank, ~(end.gap > enough)
