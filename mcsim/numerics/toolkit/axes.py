"""Axes in which a matrix of cross-products or of second derivatives is diagonal.

Such a matrix keeps only half the digits of its data. With a year and its square as regressors, it
can be singular to rounding although the data are not. So the matrix is computed again along better
axes, until its digits can be trusted.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from mcsim.numerics.linalg import ROUNDING_SHARE

_MOST_PASSES = 5
_TRUSTED_SHARE = 1e-6  # a pivot with this share of its diagonal entry still has ten digits
_USABLE_SHARE = 1e-13  # and one with this share has three
_REPRODUCED = 1e-3


class Axes(NamedTuple):
    """Directions in columns, each scaled to a curvature of 1 or -1."""

    directions: Float[Array, "k k"]
    inverse: Float[Array, "k k"]  # turns a displacement into steps along the directions
    matrix: Float[Array, "k k"]  # along the directions; diagonal, except among held coordinates
    flat: Bool[Array, " k"]  # the curvature of these is rounding, so the matrix is singular
    diagonal: Float[Array, " k"]  # the sizes of the diagonal entries in the original coordinates
    value: Array
    gradient: Float[Array, " k"]  # along the directions

    @classmethod
    def blank(cls, size: int) -> "Axes":
        """The original coordinates, before anything is known along them."""
        identity, zeros = jnp.eye(size), jnp.zeros(size)
        return cls(identity, identity, identity, zeros > 0, zeros, jnp.zeros(()), zeros)

    @property
    def original(self) -> Float[Array, "k k"]:
        """The original coordinates' own axes, scaled likewise."""
        return jnp.diag(_unit_scale(self.diagonal))

    @property
    def inflation(self) -> Float[Array, " k"]:
        """How much more curvature each direction would have if its parts did not cancel."""
        return self.diagonal @ self.directions**2


def principal_axes(along: Callable[[Array], tuple[Array, ...]], held: Bool[Array, " k"]) -> Axes:
    """Orthogonalise the coordinates in their order, as Gram and Schmidt do.

    Args:
        along: From directions to a value, and its gradient and matrix along them.
        held: Coordinates that only their own direction may change, so that a bound on one remains
            a bound on one direction.
    """

    def refine(state: tuple[Axes, Array, Array]) -> tuple[Axes, Array, Array]:
        axes, passes, _ = state
        value, gradient, matrix = along(axes.directions)[:3]
        sizes, repeated = jnp.abs(jnp.diagonal(matrix)), passes > 0
        diagonal = jnp.where(repeated, axes.diagonal, sizes)
        axes = axes._replace(matrix=matrix, diagonal=diagonal, value=value, gradient=gradient)
        axes = _eliminate(axes, held)
        pivots = jnp.abs(jnp.diagonal(axes.matrix))
        # A pivot that has cancelled to zero may still be real. The next pass tells.
        axes = _rescale(axes, _unit_scale(jnp.maximum(pivots, 1e-16 * sizes)))
        lost = (sizes == 0) | (repeated & (axes.inflation > 1 / ROUNDING_SHARE))
        reproduced = repeated & (jnp.abs(pivots - 1) < _REPRODUCED)
        trusted = reproduced | (axes.inflation < 1 / _TRUSTED_SHARE)
        return axes._replace(flat=lost | ~trusted), passes + 1, (trusted | lost).all()

    def unsettled(state: tuple[Axes, Array, Array]) -> Array:
        _, passes, settled = state
        return ~settled & (passes < _MOST_PASSES)

    first = Axes.blank(len(held)), jnp.array(0), jnp.array(False)
    return jax.lax.while_loop(unsettled, refine, first)[0]


def _eliminate(axes: Axes, held: Array) -> Axes:
    """Make the matrix diagonal, by symmetric Gaussian elimination."""
    size, least = len(held), _USABLE_SHARE * jnp.abs(jnp.diagonal(axes.matrix))

    def sweep(at: Array, axes: Axes) -> Axes:
        row, direction = axes.matrix[at], axes.directions[:, at]
        rounding = ROUNDING_SHARE * axes.diagonal @ direction**2
        usable = ~held[at] & (jnp.abs(row[at]) > jnp.maximum(least[at], rounding))
        factors = jnp.where(usable & (held | (jnp.arange(size) > at)), row / row[at], 0.0)
        matrix = axes.matrix - jnp.outer(row, factors)
        return axes._replace(
            directions=axes.directions - jnp.outer(direction, factors),
            inverse=axes.inverse + jnp.outer(jnp.arange(size) == at, factors @ axes.inverse),
            matrix=matrix - jnp.outer(factors, matrix[at]),
            gradient=axes.gradient - axes.gradient[at] * factors,
        )

    symmetric = axes._replace(matrix=(axes.matrix + axes.matrix.T) / 2)
    return jax.lax.fori_loop(0, size, sweep, symmetric)


def _rescale(axes: Axes, scale: Array) -> Axes:
    return axes._replace(
        directions=axes.directions * scale,
        inverse=axes.inverse / scale[:, None],
        matrix=axes.matrix * scale * scale[:, None],
        gradient=axes.gradient * scale,
    )


def _unit_scale(curvature: Array) -> Array:
    return jax.lax.rsqrt(jnp.where(curvature > 0, curvature, 1.0))
