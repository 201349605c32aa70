"""The lasso, and least squares on the simplex. One active-set method solves both exactly."""

import numbers
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, Float

from mcsim.model import Estimate, Status
from mcsim.numerics.linalg import cross, stored
from mcsim.numerics.toolkit.fits import Names, named, unless
from mcsim.numerics.toolkit.observations import Observations

_NO_GAIN = 1e-12  # a gradient of this size is rounding, for variables of length one
_NO_PIVOT = 1e-13
_OPTIMAL = 1e-9
_STEPS_A_VARIABLE = 20
_FEW, _MOST_ROUNDS = 40, 6


class SparseFit(eqx.Module):
    """Coefficients without standard errors, of which some are exactly zero.

    Attributes:
        coefficients: The estimates.
        status: A `mcsim.Status` code.
        residual: The outcome less its fitted value.
    """

    coefficients: Float[Array, " k"]
    status: Array
    residual: Float[Array, " n"]

    @property
    def selected(self) -> Bool[Array, " k"]:
        """Which coefficients are not zero."""
        return self.coefficients != 0

    def estimate(self, names: Names = "beta") -> Estimate:
        """As an `Estimate`, with `names` as in `Fit.estimate` and the diagnostic `selected`."""
        diagnostics = {"selected": self.selected.sum()}
        return Estimate(
            named(names, self.coefficients), status=self.status, diagnostics=diagnostics
        )


def lasso(
    y: ArrayLike, x: ArrayLike, *, penalty: ArrayLike, weight: ArrayLike | None = None
) -> SparseFit:
    """Minimise half the mean squared residual plus `penalty` times the absolute coefficients.

    No constant is added, and the regressors are not standardised.

    Args:
        y: The outcome, of shape (n,).
        x: The regressors, of shape (n, k). There may be more of them than rows.
        penalty: scikit-learn's `alpha`, or one for each regressor. Zero leaves a regressor
            unpenalised, as a constant should be, and `jnp.inf` leaves it out.
        weight: The weight of each row in the mean. Rows of weight zero are left out.
    """
    rows = Observations(y, weight)
    columns = rows.columns("x", x)
    if jnp.shape(jnp.asarray(penalty)) not in ((), (len(columns),)):
        raise ValueError(f"penalty must be one number, or one for each of {len(columns)} columns")
    if isinstance(penalty, numbers.Real) and not penalty >= 0:
        raise ValueError(f"penalty must be zero or more, not {penalty}")
    limits = jnp.broadcast_to(jnp.asarray(penalty, float), len(columns)) * (rows.root**2).sum()
    solve = _few_at_a_time if len(columns) > 2 * _FEW else _least_squares
    return _result(rows, columns, *solve(rows.y, columns, unless(limits < 0, limits)))


def simplex_least_squares(
    y: ArrayLike, x: ArrayLike, *, weight: ArrayLike | None = None
) -> SparseFit:
    """Least squares with coefficients that are zero or more and sum to one.

    These are the weights of a synthetic control. Where several fit equally well, as if y lies
    within the hull of many columns, it gives a set with few that are not zero.

    Args:
        y: The treated unit's outcomes or predictors, of shape (n,).
        x: Those of the donors, a column for each.
        weight: The weight of each row. Rows of weight zero are left out.
    """
    rows = Observations(y, weight)
    columns = rows.columns("x", x)
    gaps = columns - rows.y
    # Minimising |gaps u|^2 + (sum(u) - 1)^2 over u >= 0 gives a multiple of the solution.
    closest = jnp.linalg.norm(gaps, axis=1).min()
    gaps = jnp.pad(gaps / jnp.where(closest > 0, closest, 1.0), ((0, 0), (0, 1)), constant_values=1)
    target = jnp.zeros(rows.count + 1).at[-1].set(1.0)
    multiple, optimal = _least_squares(target, gaps, jnp.zeros(len(gaps)), positive=True)
    return _result(rows, columns, multiple / multiple.sum(), optimal)


def _result(rows: Observations, x: Array, coefficients: Array, optimal: Array) -> SparseFit:
    status = Status.of(too_few_observations=~rows.used.any(), not_converged=~optimal)
    return SparseFit(coefficients, status, rows.unweighted(rows.y - coefficients @ x))


def _few_at_a_time(y: Array, x: Array, limits: Array) -> tuple[Array, Array]:
    """What `_least_squares` gives, from small problems: the variables in use and the next best."""
    lengths = jnp.linalg.norm(x, axis=1)
    lengths, enough = jnp.where(lengths > 0, lengths, 1.0), _NO_GAIN * jnp.linalg.norm(y)
    is_finite = jnp.isfinite(lengths.sum() + enough) & ~jnp.isnan(limits).any()

    def gains_at(residual: Array, coefficients: Array) -> Array:
        return jnp.where(coefficients != 0, jnp.inf, (jnp.abs(x @ residual) - limits) / lengths)

    def with_few(state: Any) -> Any:
        coefficients, gains, _, rounds = state
        _, chosen = jax.lax.top_k(gains, _FEW)
        own, optimal = _least_squares(y, x[chosen], limits[chosen])
        coefficients = jnp.zeros_like(coefficients).at[chosen].set(own, unique_indices=True)
        gains = gains_at(y - own @ x[chosen], coefficients)
        return (
            coefficients,
            gains,
            optimal & ((gains <= enough) | (coefficients != 0)).all(),
            rounds + 1,
        )

    zeros = jnp.zeros(len(x))
    coefficients, _, optimal, _ = jax.lax.while_loop(
        lambda state: is_finite & ~state[2] & (state[3] < _MOST_ROUNDS),
        with_few,
        (zeros, gains_at(y, zeros), jnp.array(False), jnp.array(0)),
    )
    # Unlike `cond`, a loop costs nothing under `vmap` if no sample needs it.
    coefficients, optimal, _ = jax.lax.while_loop(
        lambda state: state[2],
        lambda state: (*_least_squares(y, stored((x, state))[0], limits), jnp.array(False)),
        (coefficients, optimal, ~optimal),
    )
    return coefficients, optimal


class _ActiveSet(NamedTuple):
    tableau: Float[Array, "k k"]  # the cross-products, swept on the active variables
    coefficients: Float[Array, " k"]
    gradient: Float[Array, " k"]  # each variable's product with the residual
    signs: Float[Array, " k"]  # zero unless a variable is active
    entering: Array
    steps: Array


def _least_squares(
    y: Float[Array, " n"],
    x: Float[Array, "k n"],
    limits: Float[Array, " k"],
    positive: bool = False,
) -> tuple[Array, Array]:
    """Minimise half the squared residuals plus `limits @ abs(b)`, and say if that succeeded.

    This is Goldfarb and Idnani's (1983) method. The variable whose gradient most exceeds its limit
    grows, while the active ones move so as to keep theirs. It becomes active when it reaches its
    limit, and an active one that reaches zero before then leaves.
    """
    gram, places = cross(x, x), jnp.arange(len(x))
    lengths, size = jnp.sqrt(jnp.diagonal(gram)), jnp.linalg.norm(y)
    is_finite = jnp.isfinite(lengths.sum() + size) & ~jnp.isnan(limits).any()
    lengths, size = jnp.where(lengths > 0, lengths, 1.0), jnp.where(size > 0, size, 1.0)
    limits, can_leave = limits / (lengths * size), positive | (limits > 0)

    def gradient_at(coefficients: Array) -> Array:
        return x @ (y / size - (coefficients / lengths) @ x) / lengths

    def excess(gradient: Array, signs: Array) -> Array:
        return jnp.where(signs == 0, (gradient if positive else jnp.abs(gradient)) - limits, 0.0)

    def step(state: _ActiveSet) -> _ActiveSet:
        tableau, coefficients, gradient, signs, entering, steps = state
        column, sign, active = tableau[entering], jnp.sign(gradient[entering]), signs != 0
        change = sign * jnp.where(active, -column, places == entering)
        pivot, shrinks = column[entering], can_leave & (change * signs < -_NO_PIVOT)
        to_limit = jnp.where(pivot > _NO_PIVOT, excess(gradient, signs)[entering] / pivot, jnp.inf)
        to_zero = jnp.where(shrinks, jnp.abs(coefficients / change), jnp.inf)
        enters, length = to_limit <= to_zero.min(), jnp.minimum(to_limit, to_zero.min())
        stuck = jnp.isinf(length)
        length, swept = jnp.where(stuck, 0.0, length), jnp.where(enters, entering, to_zero.argmin())
        is_swept = (places == swept) & ~stuck
        coefficients = jnp.where(is_swept & ~enters, 0.0, coefficients + length * change)
        gradient -= jnp.where(active, 0.0, length * sign * column)
        signs = jnp.where(is_swept, sign * enters, signs)
        following = jnp.where(enters, excess(gradient, signs).argmax(), entering)
        tableau = _sweep(tableau, swept, is_swept, enters)
        return _ActiveSet(
            tableau, coefficients, gradient, signs, following, steps + 1 + stuck * most
        )

    def goes_on(state: _ActiveSet) -> Array:
        is_partway = (state.coefficients != 0) & (state.signs == 0)
        can_gain = excess(state.gradient, state.signs)[state.entering] > _NO_GAIN
        return (can_gain | is_partway.any()) & (state.steps < most)

    zeros, gradient, most = jnp.zeros(len(x)), x @ y / (size * lengths), _STEPS_A_VARIABLE * len(x)
    first = excess(gradient, zeros).argmax()
    start = _ActiveSet(
        gram / jnp.outer(lengths, lengths), zeros, gradient, zeros, first, jnp.array(0)
    )
    end = jax.lax.while_loop(goes_on, step, start)

    def misses(gradient: Array) -> Array:
        return jnp.where(end.signs != 0, gradient - end.signs * limits, 0.0)

    # One correction from the data themselves removes the rounding that the sweeps have gathered.
    correction = jnp.where(end.signs != 0, end.tableau @ misses(gradient_at(end.coefficients)), 0.0)
    coefficients = end.coefficients - correction
    coefficients = jnp.where(can_leave & (coefficients * end.signs <= 0), 0.0, coefficients)
    gradient = gradient_at(coefficients)
    worst = jnp.maximum(jnp.abs(misses(gradient)), excess(gradient, end.signs)).max()
    return unless(~is_finite, coefficients * size / lengths), ~(worst > _OPTIMAL)


def _sweep(tableau: Array, at: Array, is_at: Array, enters: Array) -> Array:
    """Dempster's sweep, or its reverse. The block of swept variables is minus their inverse."""
    column = tableau[at]
    # With the pivot so altered, one outer product gives the new row and column as well.
    altered = column - is_at * jnp.where(enters, 1.0, -1.0)
    scaled = jnp.where(is_at.any(), altered / column[at], 0.0)
    own = jnp.where(enters, 2.0, -2.0) * is_at
    return tableau - jnp.outer(scaled, altered) - jnp.outer(own, is_at)
