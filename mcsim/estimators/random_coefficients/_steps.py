"""Steps 1 and 2 of Li's estimator, within one period."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from mcsim.numerics.linalg import (
    COLLINEAR,
    cross,
    interaction_gram,
    inverse_root,
    solve_redundant,
    whitener,
)
from mcsim.numerics.sorting import Ranking

Firms = Float[Array, "variables firms"]

_EIGENVALUE_FLOOR = 0.25  # as a share of the average conditional variance (our choice)
_SCALE_FLOOR = 0.3  # as a share of the mean absolute residual (our choice)


def _as_root(solution: Array, gram: Array, moments: Callable[[Array], Array]) -> Array:
    """A fixed solution, with the derivative that keeps its normal equations' `moments` at zero.

    That costs a pass over the firms for each column, where the Gram matrix's takes one a pair.
    Only the first derivative is right.
    """
    step = solve_redundant(gram, moments(solution))
    return solution + (step - jax.lax.stop_gradient(step))


def series_coefficients(values: Firms, basis: Firms, weight: Array) -> Array:
    """Those of each variable's weighted regression on a basis, one variable a row."""
    fixed_values, fixed_basis, fixed_weight = jax.lax.stop_gradient((values, basis, weight))
    gram = cross(fixed_basis, fixed_basis * fixed_weight)
    solution = solve_redundant(gram, cross(fixed_basis, fixed_values * fixed_weight))
    return _as_root(solution, gram, lambda b: cross(basis, (values - b.T @ basis) * weight)).T


@jax.custom_vjp
def _sums_up_to(x: Ranking, values: Firms) -> Firms:
    """Its transpose sums from the other end. JAX's own would scatter, one row at a time."""
    return x.sums_up_to(values)


_sums_up_to.defvjp(
    lambda x, values: (x.sums_up_to(values), x),
    lambda x, slopes: (None, x.reversed().sums_up_to(slopes)),
)


def control_variable(x: Ranking, basis: Firms, weight: Array) -> tuple[Array, Array]:
    """Step 1 in O(n log n): q_i'(Q'Q)^+ sum_j q_j 1{x_j <= x_i}; and where it is clipped.

    In the order of x the sum is a cumulative one.
    """
    white = inverse_root(cross(basis, basis * weight)) @ basis
    fitted = (_sums_up_to(x, white * weight) * white).sum(axis=0)
    return jnp.clip(fitted, 0, 1), (fitted < 0) | (fitted > 1)


def residual_control(x: Array, basis: Firms, weight: Array) -> tuple[Array, Array]:
    """Step 1 if z and W move only the location and scale of an input: its standardised residual.

    V is then an increasing function of that, so either is the same control. The second result
    marks the firms whose scale is floored.
    """

    def expected(values: Array) -> Array:
        return series_coefficients(values[None], basis, weight)[0] @ basis

    residual = x - expected(x)
    sizes = jnp.abs(residual)
    floor = _SCALE_FLOOR * sizes @ weight / weight.sum() + 1e-300
    scale = expected(sizes)
    return residual / jnp.maximum(scale, floor), scale < floor


def second_moments(y: Array, x: Firms, p: Firms, weight: Array) -> tuple[Firms, Array]:
    """Section 3.3: E[y^2 | x, V, W] = x' E[bb' | V, W] x. For each firm, that matrix."""
    rows, columns = np.triu_indices(len(x))
    products, identified = by_derivative(y**2, x[rows] * x[columns], p, weight)
    half = jnp.zeros((len(x), len(x), len(y))).at[rows, columns].set(products / 2)
    return half + half.swapaxes(0, 1), identified


def by_derivative(y: Array, x: Firms, p: Firms, weight: Array) -> tuple[Firms, Array]:
    """Step 2 by (4.6): each firm's expected coefficients, and whether their mean is identified."""

    def moments(coefficients: Array) -> Array:
        residual = y - (x * (coefficients.reshape(len(x), -1) @ p)).sum(axis=0)
        return cross(x * (residual * weight), p).reshape(-1, 1)

    fixed_y, fixed_x, fixed_p, fixed_weight = jax.lax.stop_gradient((y, x, p, weight))
    gram = interaction_gram(fixed_x, fixed_p, fixed_weight)
    with_y = cross(fixed_x * (fixed_y * fixed_weight), fixed_p).ravel()
    # The basis may be redundant. What matters is that the average coefficient is estimable.
    averages = jnp.kron(jnp.eye(len(x)), (fixed_p @ fixed_weight)[:, None])
    solved = solve_redundant(gram, jnp.column_stack([with_y, averages]))
    unexplained = jnp.abs(gram @ solved[:, 1:] - averages).max() / fixed_weight.sum()
    return _as_root(solved[:, :1], gram, moments).reshape(len(x), -1) @ p, unexplained < 1e-4


def by_inversion(y: Array, x: Firms, p: Firms, weight: Array) -> tuple[Firms, Array, Array]:
    """E[xx' | V, W]^-1 E[xy | V, W], with the constant's block of the inverse taken first.

    That leaves conditional covariances, which a series fits far better than raw moments. Where
    they still come out nearly singular, a floor pulls the slopes towards their pooled value. The
    last result marks those firms.
    """

    def expected(values: Firms) -> Firms:
        return series_coefficients(values, p, weight) @ p

    levels = jnp.vstack([x[1:], y])
    means = expected(levels)
    left = (levels - means) * (weight > 0)
    root, rank = whitener(jax.lax.stop_gradient(cross(left[:-1], left[:-1]) / weight.sum()))
    white = root @ left[:-1]
    pooled = white @ (left[-1] * weight) / weight.sum()
    products = white[:, None] * jnp.vstack([white, left[-1] - pooled @ white])
    moments = expected(products.reshape(-1, len(y))).T.reshape(len(y), len(white), -1)
    values, vectors = jnp.linalg.eigh(jnp.nan_to_num(moments[..., :-1]))
    rotated = jnp.einsum("nij,ni->nj", vectors, moments[..., -1]) / jnp.maximum(
        values, _EIGENVALUE_FLOOR
    )
    slopes = root.T @ (pooled[:, None] + jnp.einsum("nij,nj->in", vectors, rotated))
    varies = ((left[:-1] ** 2).sum(axis=1) > COLLINEAR * weight.sum()).all() & (rank == len(white))
    coefficients = jnp.vstack([means[-1] - (slopes * means[:-1]).sum(axis=0), slopes])
    return coefficients, varies, values[:, 0] < _EIGENVALUE_FLOOR
