"""Small dense systems, with a verdict on their conditioning.

Data are laid out variables first: `x[j]` is variable j, and the other axes are rows.
"""

import math
from collections.abc import Callable, Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.scipy.linalg import cho_solve, solve_triangular
from jaxtyping import Array, Bool, Float

# A variable that the others explain to within this share of its variance is collinear.
COLLINEAR = 1e-11
# The same limit for work on the data themselves, which keep twice the digits of cross-products.
ROUNDING_SHARE = COLLINEAR**2
_RIDGE = 1e-12


# XLA recomputes a cheap array inside every use of it, once for each variable that it is broadcast
# to, and a concatenation that it has fused does not vectorise. This makes it store the array.
stored = lax.optimization_barrier


CHUNK_FOR_A_CACHE = "chunk_for_a_cache"


def chunk_by_chunk(function: Callable[[Any], Any], chunks: Any) -> Any:
    """As `lax.map`, for chunks that only keep the work in a CPU's cache.

    The engine knows such a loop by the name of its body, and gives a GPU many chunks at once.
    """

    def chunk_for_a_cache(nothing: None, chunk: Any) -> tuple[None, Any]:
        return nothing, function(chunk)

    return lax.scan(chunk_for_a_cache, None, chunks)[1]


def join(*blocks: Array) -> Array:
    """Blocks of variables, one below the other."""
    return stored(jnp.concatenate(stored(blocks)))


def take_rows(x: Array, indices: Array) -> Array:
    """`x[indices]` for indices that are known to be in range, which saves their checks."""
    return x.at[indices].get(mode="promise_in_bounds", wrap_negative_indices=False)


def summed_to(values: Array, shape: tuple[int, ...]) -> Array:
    """The values, summed along the axes on which `shape` has a single entry."""
    axes = tuple(axis for axis, size in enumerate(shape) if size < values.shape[axis])
    return values.sum(axis=axes, keepdims=True) if axes else values


def cross(left: Float[Array, "p *rows"], right: Float[Array, "q *rows"]) -> Float[Array, "p q"]:
    """Sums of products over all rows. Axes along which `left` is constant are summed first."""
    right = summed_to(right, (len(right), *left.shape[1:]))
    rows = math.prod(left.shape[1:])
    left, right = left.reshape(len(left), rows), right.reshape(len(right), rows)
    # XLA repacks the second factor, so that should be the smaller one.
    return jnp.inner(left, right) if len(left) >= len(right) else stored(jnp.inner(right, left)).T


def triangle_places(size: int) -> np.ndarray:
    """For each entry of a symmetric matrix, its place in the upper triangle, row by row."""
    rows, columns = np.triu_indices(size)
    places = np.zeros((size, size), int)
    places[rows, columns] = places[columns, rows] = np.arange(len(rows))
    return places


def interaction_gram(x: Float[Array, "p rows"], z: Float[Array, "q rows"], weight: Array) -> Array:
    """The cross-products of all x[a] * z[j], in that order, from the blocks that differ."""
    pairs = join(*(x[a] * weight * x[a:] for a in range(len(x))))
    terms = (pairs[:, None] * z).reshape(-1, z.shape[1])
    # A block is symmetric too, so its first row gives all but one entry of its first column.
    rest = cross(terms, z[1:]).reshape(len(pairs), len(z), -1)
    column = jnp.column_stack([pairs @ z[0] ** 2, rest[:, 0]])
    blocks = stored(jnp.concatenate([column[..., None], rest], axis=-1))
    return blocks[triangle_places(len(x))].swapaxes(1, 2).reshape(len(x) * len(z), -1)


def combine(coefficients: Float[Array, "*out p"], x: Float[Array, "p *rows"]) -> Array:
    """Linear combinations of the variables."""
    return jnp.tensordot(coefficients, x, axes=1)


def weighted_mean(x: Float[Array, "p *rows"], weight: Array) -> Float[Array, "p *ones"]:
    """The mean of each variable, with its row axes kept."""
    return stored((x * weight).sum(axis=tuple(range(1, x.ndim)), keepdims=True) / weight.sum())


def standardize(x: Float[Array, "p *rows"], weight: Array) -> tuple[Array, Array, Array]:
    """Standardised variables, their means and their scales.

    A constant becomes exactly zero. Scaling up its rounding noise would hide that it is one.
    """
    x, weight = stored(x), stored(weight)
    mean = weighted_mean(x, weight)
    variance = weighted_mean((x - mean) ** 2, weight)
    varies = variance > 1e-24 * mean**2
    scale = jnp.sqrt(jnp.where(varies, variance, 1.0))
    return (x - mean) * stored(jnp.where(varies, 1 / scale, 0.0)), mean.ravel(), scale.ravel()


def with_constant(x: Float[Array, "p *rows"]) -> Float[Array, "p+1 *rows"]:
    """A constant, then the variables."""
    return join(jnp.ones((1, *x.shape[1:])), x)


def _unit_diagonal(gram: Array) -> tuple[Array, Array]:
    diagonal = jnp.diagonal(gram)
    scale = lax.rsqrt(jnp.where(diagonal > 0, diagonal, 1.0))
    return gram * scale[:, None] * scale, scale


def solve_positive(matrix: Float[Array, "p p"], rhs: Array) -> Array:
    """Solve a positive definite system. The result is NaN if it is not one."""
    return cho_solve((lax.linalg.cholesky(matrix, symmetrize_input=False), True), rhs)


def invert_gram(gram: Float[Array, "p p"]) -> tuple[Float[Array, "p p"], Bool[Array, ""]]:
    """The inverse of a cross-product matrix, and whether the matrix is singular.

    A collinear system often gives finite, plausible numbers, so this checks each variable's
    variance inflation factor, which does not depend on units.
    """
    scaled, scale = _unit_diagonal(gram)
    inverse = solve_positive(scaled, jnp.eye(len(gram)))
    return inverse * scale[:, None] * scale, ~(jnp.diagonal(inverse) < 1 / COLLINEAR).all()


def _ridge_factor(scaled: Array) -> Array:
    return lax.linalg.cholesky(scaled + _RIDGE * jnp.eye(len(scaled)), symmetrize_input=False)


def solve_redundant(gram: Float[Array, "p p"], rhs: Float[Array, "p q"]) -> Float[Array, "p q"]:
    """Least-squares coefficients for a basis that may have redundant columns.

    A tiny ridge, refined once, acts as a pseudo-inverse with that cutoff. At 75 columns it takes
    a tenth of the time of an eigendecomposition.
    """
    scaled, scale = _unit_diagonal(gram)
    factor = _ridge_factor(scaled)
    rhs = rhs * scale[:, None]
    solution = cho_solve((factor, True), rhs)
    return (solution + cho_solve((factor, True), rhs - scaled @ solution)) * scale[:, None]


def inverse_root(gram: Float[Array, "p p"]) -> Float[Array, "p p"]:
    """A matrix R for which R'R is the inverse, with the ridge of `solve_redundant`.

    Where columns are nearly collinear, a product with the inverse itself is mostly rounding.
    """
    scaled, scale = _unit_diagonal(gram)
    return solve_triangular(_ridge_factor(scaled), jnp.diag(scale), lower=True)


def decorrelate(x: Float[Array, "p rows"]) -> tuple[Array, Float[Array, "p p"]]:
    """Nearly orthogonal variables, and the lower triangular matrix that makes them from x.

    Cross-products of variables far from zero, such as years and their squares, lose most of their
    digits. They are still good enough to remove most of the correlation, and the cross-products of
    the result keep their digits.
    """
    change = inverse_root(cross(x, x))
    return stored(combine(change, x)), change


def whitener(gram: Float[Array, "p p"]) -> tuple[Float[Array, "p p"], Array]:
    """A matrix R with R gram R' = I, except for zero rows in redundant directions; and the rank."""
    scaled, scale = _unit_diagonal(gram)
    values, vectors = jnp.linalg.eigh(jnp.nan_to_num(scaled))
    kept = values > COLLINEAR * values[-1]
    weights = jnp.where(kept, lax.rsqrt(jnp.where(kept, values, 1.0)), 0.0)
    return (vectors * weights).T * scale, kept.sum()


def solve_elementwise(
    gram: Sequence[Sequence[Array]], rhs: Sequence[Array]
) -> tuple[list[Array], Array]:
    """Solve many tiny positive definite systems whose entries are arrays, without LAPACK calls."""
    size = len(rhs)
    rows = [[*row, value] for row, value in zip(gram, rhs, strict=True)]
    singular = jnp.zeros(rhs[0].shape, bool)
    for column in range(size):
        weak = ~(rows[column][column] > COLLINEAR * gram[column][column])
        singular |= weak
        pivot = [entry / jnp.where(weak, 1.0, rows[column][column]) for entry in rows[column]]
        rows = [
            pivot
            if index == column
            else [a - row[column] * b for a, b in zip(row, pivot, strict=True)]
            for index, row in enumerate(rows)
        ]
    return stored([row[-1] for row in rows]), stored(singular)
