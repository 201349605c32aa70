"""Step 1 of Bang, Gao, Postlewaite and Sieg: gamma_d(x, z) = E[y | x_d = x, z, d observed]."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from mcsim.numerics import bases
from mcsim.numerics.elementary import horner
from mcsim.numerics.inversion import derivative, invert_polynomial
from mcsim.numerics.linalg import combine, cross, invert_gram, solve_elementwise, standardize

Firms = Float[Array, "markets firms"]

# Assumption 8 bounds the slope away from zero. An estimate's is kept above this share of its
# typical value, so that one flat stretch cannot blow up the variance (our choice).
_SLOPE_FLOOR = 0.25
_REACH = 6.0  # standard deviations of x within which a root is sought
_KERNEL_POINTS = 41


@dataclass(frozen=True)
class Curve:
    """The fitted gamma_d, as a function of x at each firm's own z.

    Attributes:
        value: The curve at the firm's own x; meaningful where that is observed.
        at: The curve at any x.
        invert: Maps expected output to x and to whether no x attains it.
        rise: The derivative at any x.
        least_slope: The floor of that.
        usable: False where too few firms of this type leave the curve undetermined.
        leverage: The weight of each firm's output in its own value; taken as zero for a kernel.
    """

    value: Firms
    at: Callable[[Firms], Firms]
    invert: Callable[[Firms], tuple[Firms, Bool[Array, "markets firms"]]]
    rise: Callable[[Firms], Firms]
    least_slope: Array
    usable: Array
    leverage: Callable[[], Firms] = lambda: jnp.zeros(())

    def slope(self, at: Firms) -> Firms:
        """The derivative, or its floor."""
        return jnp.maximum(self.rise(at), self.least_slope)

    def is_floored(self, at: Firms) -> Array:
        """Where it is the floor."""
        return jnp.broadcast_to(self.rise(at) < self.least_slope, at.shape)


def _polynomial_curve(
    coefficients: Sequence[Array],
    x: Firms,
    center: Array,
    spread: Array,
    usable: Array,
    leverage: Callable[[], Firms],
) -> Curve:
    def value(at: Firms) -> Firms:
        return horner(coefficients, at - center)

    def invert(target: Firms) -> tuple[Firms, Array]:
        root, missing = invert_polynomial(coefficients, target, _REACH * spread)
        return center + root, missing

    def rise(at: Firms) -> Firms:
        return horner(derivative(coefficients), at - center)

    typical = (jnp.abs(coefficients[1]) * usable).sum() / (usable + 0 * coefficients[1]).sum()
    return Curve(value(x), value, invert, rise, _SLOPE_FLOOR * typical, usable, leverage)


def series_within(y: Firms, x: Firms, weight: Firms, degree: int) -> Curve:
    """A polynomial in x for each market."""

    def total(values: Array) -> Array:
        return (weight * values).sum(axis=1, keepdims=True)

    count = total(jnp.ones(()))
    center = total(x) / jnp.where(count > 0, count, 1)
    deviation = x - center
    sums = [count, 0 * count, *(total(deviation**power) for power in range(2, 2 * degree + 1))]
    gram = [sums[row : row + degree + 1] for row in range(degree + 1)]
    moments = [total(y * deviation**power) for power in range(degree + 1)]
    coefficients, singular = solve_elementwise(gram, moments)
    enough = (weight > 0).sum(axis=1, keepdims=True) > degree
    usable = enough & ~singular & (sums[2] > 1e-24 * count * center**2)
    coefficients = [jnp.where(usable, value, 1.0) for value in coefficients]
    spread = jnp.sqrt(sums[2] / jnp.where(count > 0, count, 1))

    def leverage() -> Firms:
        powers = [deviation**power for power in range(degree + 1)]
        return weight * horner(solve_elementwise(gram, powers)[0], deviation)

    return _polynomial_curve(coefficients, x, center, spread, usable, leverage)


def series_pooled(
    y: Firms, x: Firms, weight: Firms, degree: int, wages: Array, extra: Array
) -> Curve:
    """One polynomial in x and the wages. Further instruments enter linearly.

    The variance formula needs every instrument to lie in the span of the first stage.
    """
    standard, mean, scale = standardize(jnp.concatenate([x[None], wages, extra]), weight)
    powers = bases.exponents(1 + len(wages), degree)
    linear = np.eye(len(standard), dtype=int)[1 + len(wages) :]
    powers = np.vstack([np.pad(powers, ((0, 0), (0, len(extra)))), linear])
    basis = bases.monomials(standard, powers)
    inverse, singular = invert_gram(cross(basis, basis * weight))
    fitted = jnp.where(singular, 1.0, inverse @ cross(basis, (y * weight)[None])[:, 0])
    coefficients = []
    for power in range(degree + 1):
        terms = powers[:, 0] == power
        others = bases.monomials(standard[1:], powers[terms, 1:])
        coefficients.append(combine(fitted[terms], others) / scale[0] ** power)

    def leverage() -> Firms:
        return weight * (basis * combine(inverse, basis)).sum(axis=0)

    return _polynomial_curve(coefficients, x, mean[0], scale[0], ~singular, leverage)


def _kernels(distance: Array) -> tuple[Array, Array]:
    """The Gaussian kernel of order 2, and that of order 4."""
    gaussian = jnp.exp(-(distance**2) / 2)
    return gaussian, gaussian * (3 - distance**2) / 2


def _kernel_table(
    y: Array, x: Array, weight: Array, z: Array, bandwidth: float
) -> tuple[Array, Array]:
    """A grid of x, and the increasing fit on it at each row's z. All arguments are by row."""
    standard, mean, scale = standardize(jnp.concatenate([x[None], z]), weight)
    width = bandwidth * (weight > 0).sum() ** (-1 / (len(standard) + 4))
    ends = [jnp.where(weight > 0, sign * standard[0], -jnp.inf).max() * sign for sign in (-1, 1)]
    grid = jnp.linspace(ends[0], ends[1], _KERNEL_POINTS)
    sums = []
    for order in (0, 1):
        near_x = _kernels((standard[0][:, None] - grid) / width)[order] * weight[:, None]
        near_z = jnp.ones((1, len(x)))
        for variable in standard[1:]:
            near_z = near_z * _kernels((variable[:, None] - variable) / width)[order]
        sums.append((near_z @ (near_x * y[:, None]), near_z @ near_x))
    # A higher-order kernel has negative weights, which in sparse regions can cancel the others.
    stable = sums[1][1] > 0.5 * sums[0][1]
    numerator, denominator = (jnp.where(stable, high, low) for low, high in zip(*sums, strict=True))
    average = (y * weight).sum() / weight.sum()
    fit = (numerator + 1e-200 * average) / (denominator + 1e-200)
    # Sorting is the monotone rearrangement of Chernozhukov, Fernandez-Val and Galichon (2009).
    return mean[0] + scale[0] * grid, jnp.broadcast_to(jnp.sort(fit), (len(x), _KERNEL_POINTS))


def kernel_curve(y: Firms, x: Firms, weight: Firms, z: Array | None, bandwidth: float) -> Curve:
    """Nadaraya-Watson with a fourth-order kernel (section 3.1.4); within markets if z is None."""
    shape = *y.shape, _KERNEL_POINTS
    if z is None:
        none = jnp.zeros((0, y.shape[1]))
        grid, table = jax.vmap(_kernel_table, (0, 0, 0, None, None))(y, x, weight, none, bandwidth)
        grid, usable = grid[:, None], (weight > 0).sum(axis=1, keepdims=True) > 2
    else:
        grid, table = _kernel_table(
            y.ravel(), x.ravel(), weight.ravel(), z.reshape(len(z), -1), bandwidth
        )
        usable = weight.sum() > 2
    usable &= jnp.isfinite(grid[..., 0]) & (grid[..., -1] > grid[..., 0])
    placeholder = jnp.arange(_KERNEL_POINTS, dtype=float)
    grid, table = (
        jnp.broadcast_to(jnp.where(usable[..., None], values, placeholder), shape)
        for values in (grid, table.reshape(shape))
    )
    interpolate = jnp.vectorize(jnp.interp, signature="(),(n),(n)->()")
    step = grid[..., 2] - grid[..., 0]
    typical = (table[..., -1] - table[..., 0]) / (grid[..., -1] - grid[..., 0])

    def rise(at: Firms) -> Firms:
        ahead, behind = (interpolate(at + side * step, grid, table) for side in (1, -1))
        return (ahead - behind) / (2 * step)

    def invert(target: Firms) -> tuple[Firms, Array]:
        return interpolate(target, table, grid), (target < table[..., 0]) | (
            target > table[..., -1]
        )

    def value(at: Firms) -> Firms:
        return interpolate(at, grid, table)

    return Curve(value(x), value, invert, rise, _SLOPE_FLOOR * typical, usable)
