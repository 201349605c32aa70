"""Invert fitted curves on their increasing branch."""

from collections.abc import Sequence

import jax
import jax.numpy as jnp
from jaxtyping import Array

from mcsim.numerics.elementary import horner

_SEARCH_POINTS = 32


def derivative(coefficients: Sequence[Array]) -> list[Array]:
    """The coefficients of a polynomial's derivative."""
    return [power * value for power, value in enumerate(coefficients)][1:]


def invert_polynomial(
    coefficients: Sequence[Array], target: Array, reach: Array
) -> tuple[Array, Array]:
    """Where the polynomial equals the target, elementwise, and where it never does.

    Without a root the result is the nearest end of the branch. Above degree 2 the branch is the
    one through zero, up to `reach` on either side.
    """
    if len(coefficients) > 3:
        return _bisect(coefficients, target, reach)
    constant, linear, quadratic = [*coefficients, jnp.zeros(())][:3]
    gap = target - constant
    discriminant = linear**2 + 4 * quadratic * gap
    # This form of the root has no cancellation as the quadratic term goes to zero.
    denominator = linear + jnp.sqrt(jnp.maximum(discriminant, 0))
    beyond = discriminant < 0
    numerator = jnp.where(beyond, -linear, 2 * gap)
    falling = ~beyond & (denominator <= 0)
    root = numerator / jnp.where(beyond, 2 * quadratic, jnp.where(falling, jnp.inf, denominator))
    return root, beyond | falling


def _bisect(coefficients: Sequence[Array], target: Array, reach: Array) -> tuple[Array, Array]:
    slope = derivative(coefficients)
    direction = jnp.where(target > coefficients[0], reach, -reach)

    def short_of_target(fraction: Array) -> Array:
        x = fraction * direction
        return (horner(slope, x) > 0) & ((target - horner(coefficients, x)) * direction > 0)

    def walk(_: Array, low: Array) -> Array:
        further = jnp.minimum(low + 1 / _SEARCH_POINTS, 1.0)
        return jnp.where(short_of_target(further), further, low)

    def halve(step: Array, low: Array) -> Array:
        middle = low + 0.5 ** (step + 1.0) / _SEARCH_POINTS
        return jnp.where(short_of_target(middle), middle, low)

    low = jax.lax.fori_loop(0, _SEARCH_POINTS, walk, jnp.zeros(direction.shape))
    root = jax.lax.fori_loop(0, 48, halve, low) * direction
    return root, jnp.abs(horner(coefficients, root) - target) > 1e-8 * (1 + jnp.abs(target))
