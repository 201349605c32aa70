"""A second stage for a technology with many terms, and the errors of all stages together.

    productivity = net output - terms'alpha - controls'gamma

Its innovation, from a polynomial law of motion, is orthogonal to the instruments. The cross-moments
of `LawOfMotion` would be too many here, so this works on the rows.
"""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Float

from mcsim.estimators import _minima
from mcsim.estimators._panel import (
    Column,
    Rows,
    lag,
    linear_strength,
    now,
    orthonormal,
    paired,
)
from mcsim.numerics import solvers
from mcsim.numerics.linalg import (
    combine,
    cross,
    join,
    solve_positive,
    solve_redundant,
    standardize,
    stored,
    with_constant,
)
from mcsim.numerics.regression import partial_out

Terms = Float[Array, "terms periods firms"]
# Each group of estimating equations is the sum over rows of some variables times a residual.
Equations = Sequence[tuple[Array, Array]]


class Second(NamedTuple):
    """The parameters of this stage. The first of `effects` is the mean of productivity."""

    alpha: Array
    effects: Array
    law: Array


class PolynomialStage:
    """GMM for the coefficients of `terms`, with one instrument or more for each."""

    def __init__(self, rows: Rows, net: Column, terms: Terms, instruments: Array, degree: int):
        self._rows, self._net, self._terms, self._degree = rows, net, terms, degree
        self.pairs = paired(rows.weight)
        self._share = self.pairs / self.pairs.sum()
        self._controls = with_constant(standardize(rows.controls, rows.weight)[0])
        self._left = partial_out(join(net[None], terms), rows.controls, rows.weight)
        self._instruments = rows.pairs_without_controls(instruments, self.pairs)
        self._z = orthonormal(self._instruments, self.pairs)
        self._surplus = len(instruments) - len(terms)

    def _powers(self, omega: Column) -> Array:
        return jnp.stack([lag(omega) ** power for power in range(self._degree + 1)])

    def _law(self, alpha: Array) -> tuple[Column, Array, Array]:
        """Productivity, the coefficients of its law, and its innovations."""
        omega = combine(jnp.append(1.0, -alpha), self._left)
        powers = self._powers(omega)
        weighted = powers * self._share
        law = solve_positive(cross(powers, weighted), cross(weighted, now(omega)[None])[:, 0])
        return omega, law, now(omega) - combine(law, powers)

    def _slopes(self, omega: Column, law: Array) -> Array:
        """The derivatives of the innovation in alpha, for a given law."""
        rise = sum(power * law[power] * lag(omega) ** (power - 1) for power in range(1, len(law)))
        return rise * lag(self._left[1:]) - now(self._left[1:])

    def _moments(self, alpha: Array) -> tuple[Array, Array]:
        """And their Jacobian. JAX's own would take each term through each power of the law."""
        omega, law, innovation = self._law(alpha)
        powers, slopes = self._powers(omega), stored(self._slopes(omega, law))
        weighted = powers * self._share
        rises = jnp.arange(1, len(law))[:, None, None] * weighted[:-1] * innovation
        through_powers = jnp.pad(cross(rises, lag(self._left[1:])), ((1, 0), (0, 0)))
        of_law = solve_positive(cross(powers, weighted), cross(weighted, slopes) - through_powers)
        jacobian = cross(self._z, slopes) - cross(self._z, powers) @ of_law
        return cross(self._z, innovation[None])[:, 0], jacobian

    def persistence(self, alpha: Array) -> Array:
        """The autocorrelation of productivity."""
        omega = self._law(alpha)[0]
        both = standardize(jnp.stack([now(omega), lag(omega)]), self.pairs)[0]
        return (both[0] * both[1] * self._share).sum()

    def search(
        self, starts: Array, elasticities: Callable[[Array], Array]
    ) -> tuple[solvers.Searched, Array]:
        """The minima from best to worst, and their statistics."""

        def from_start(start: Array) -> tuple[solvers.Searched, Array]:
            found = solvers.minimize(lambda at: solvers.of_residuals(*self._moments(at)), start)
            variance = (self._law(found.point)[2] ** 2 * self._share).sum()
            return found, self.pairs.sum() * found.value / variance

        found, statistics = jax.lax.map(from_start, starts)
        order = _minima.SelectionRule(elasticities, self.persistence, self._surplus > 0).order(
            found, statistics
        )
        return found.take(order), statistics[order]

    @staticmethod
    def roots(minima: solvers.Searched) -> Array:
        """The number of distinct exact ones."""
        return solvers.distinct(
            minima.point, minima.converged & (minima.value <= solvers.ROOT)
        ).sum()

    def rootless(self, best: solvers.Searched) -> Array:
        """Whether just-identified moments have no root, which leaves no standard errors."""
        return (self._surplus == 0) & (best.value > solvers.ROOT)

    def strength(self, alpha: Array, count: int) -> dict[str, Array]:
        """That of the instruments for the first terms, which are the linear ones."""
        omega, law, _ = self._law(alpha)
        powers = self._powers(omega)[1:]
        x, z = join(self._slopes(omega, law), powers), join(self._instruments, powers)
        return linear_strength(x, z, self.pairs, count)

    def solution(self, alpha: Array) -> tuple[Second, Callable[[Column, Second], Equations]]:
        """All parameters, and the equations that they solve, as a function of net output."""
        weighted = self._controls * self._rows.weight / self._rows.weight.sum()
        level = (self._net - combine(alpha, self._terms))[None]
        effects = solve_redundant(cross(self._controls, weighted), cross(weighted, level))[:, 0]
        z = combine(self._moments(alpha)[1].T, self._z)

        def equations(net: Column, second: Second) -> Equations:
            omega = self.productivity(net, second)
            powers = self._powers(omega)
            innovation = now(omega) - combine(second.law, powers)
            return [(z, innovation), (weighted, omega), (powers * self._share, innovation)]

        return Second(alpha, effects, self._law(alpha)[1]), equations

    def productivity(self, net: Column, second: Second) -> Column:
        """As a deviation from its mean."""
        return net - combine(second.alpha, self._terms) - combine(second.effects, self._controls)

    def control_effects(self, second: Second) -> Array:
        """In the controls' own units."""
        return second.effects[1:] / standardize(self._rows.controls, self._rows.weight)[2]


def with_errors(
    point: Any,
    equations: Callable[[Any], Equations],
    by_row: Callable[[Any], Array],
    others: Callable[[Any], Array],
    weight: Column,
) -> tuple[Array, Float[Array, "p firms"]]:
    """The means of `by_row`, then `others`; and each firm's part of their error.

    The point, which is any tree of arrays, must solve as many equations as it has entries.
    """
    flat, unflatten = ravel_pytree(point)
    share = weight / weight.sum()

    def totals(flat: Array) -> tuple[Array, Array]:
        point = unflatten(flat)
        sums = jnp.concatenate([cross(z, e[None])[:, 0] for z, e in equations(point)])
        return sums, jnp.append((by_row(point) * share).sum(axis=(1, 2)), others(point))

    # One direction at a time, so that memory does not grow with the number of parameters.
    (_, values), along = jax.linearize(totals, flat)
    of_equations, of_values = jax.lax.map(along, jnp.eye(len(flat)))
    scores = jnp.concatenate([(z * e).sum(axis=1) for z, e in equations(point)])
    influence = -jnp.linalg.solve(of_equations, of_values).T @ scores
    each = by_row(point)
    sampling = ((each - values[: len(each), None, None]) * share).sum(axis=1)
    return values, influence.at[: len(each)].add(sampling)
