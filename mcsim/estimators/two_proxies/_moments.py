"""The moment conditions of Hu, Huang and Sasaki, with the parameters in one flat vector."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from mcsim.estimators._panel import lag, now
from mcsim.numerics.bases import IndexPowers, evaluate
from mcsim.numerics.linalg import combine, cross, solve_redundant


class Parameters(NamedTuple):
    """The pieces of the vector, or their sizes. Those that the chosen equations lack are empty."""

    beta: Any
    law: Any  # rho, or phi if there is no output equation
    law_constant: Any
    loading: Any  # alpha_omega
    shifts: Any  # the proxy equation's constant and its other regressors
    curvature: Any  # its further terms, if demand is a polynomial


class Moments:
    """Each equation's residual is a combination of fixed columns, whatever the parameters.

    Args:
        levels: Output, then the inputs.
        proxy: The proxy, then the regressors of its equation. None for no such equation.
        drivers: The variables that enter the law of motion beside productivity.
        terms: The powers of (y~, drivers) in that law.
        instruments: Orthonormal and weighted.
        output_equation, intercept: Whether there is one, and whether it has a constant.
        demand: The powers of (y~, next period's state) in those further terms, and that state.
    """

    def __init__(
        self,
        levels: Float[Array, "1+inputs periods firms"],
        proxy: Array | None,
        drivers: Array,
        terms: np.ndarray,
        instruments: Array,
        output_equation: bool,
        intercept: bool,
        demand: tuple[np.ndarray, Array] | None = None,
    ) -> None:
        self._powers = IndexPowers(len(levels), terms)
        self._instruments = instruments
        self._has_output, self._has_proxy = output_equation, proxy is not None
        self.instruments = [instruments] * (self._has_output + self._has_proxy)
        self.sizes = Parameters(
            beta=len(levels) - 1,
            law=len(terms),
            law_constant=int(output_equation and intercept),
            loading=int(output_equation and proxy is not None),
            shifts=0 if proxy is None else len(proxy),
            curvature=0 if demand is None else len(demand[0]),
        )
        self._columns = [
            now(levels),
            now(levels[:0] if proxy is None else proxy),
            jnp.ones_like(now(levels[:1])),
        ]
        self._terms, self._earlier = terms, (lag(levels), lag(drivers))
        self._products = [cross(block, instruments) for block in self._columns]
        self._by_monomial = self._powers.products(*self._earlier, instruments)
        self._demand = demand
        if demand is not None:
            self._curved = IndexPowers(len(levels), demand[0])
            self._by_curved = self._curved.products(lag(levels), demand[1], instruments)

    def split(self, point: Array) -> Parameters:
        """Name the pieces of a parameter vector."""
        return Parameters(*jnp.split(point, np.cumsum(self.sizes)[:-1]))

    def _residuals(
        self,
        point: Array,
        expected: Array,
        curved: ArrayLike,
        levels: Array,
        proxy: Array,
        one: Array,
    ) -> list[Array]:
        """From columns by row, or from their products with the instruments."""
        beta, _, law_constant, loading, shifts, _ = self.split(point)
        a, residuals = jnp.append(1.0, -beta), []
        if self._has_output:
            residuals.append(combine(a, levels) - expected - law_constant.sum() * one[0])
        if self._has_proxy:
            shifted = proxy[0] - shifts[0] * one[0] - combine(shifts[1:], proxy[1:])
            residuals.append(shifted - loading.prod() * expected - curved)
        return residuals

    def mean(self, point: Array) -> Array:
        """The sample moments, from cross-products alone."""
        beta, law, *_, curvature = self.split(point)
        a, curved = jnp.append(1.0, -beta), jnp.zeros(())
        if self._demand is not None:
            curved = self._curved.combination(a, curvature) @ self._by_curved
        expected = self._powers.combination(a, law) @ self._by_monomial
        return jnp.concatenate(self._residuals(point, expected, curved, *self._products))

    def by_firm(self, point: Array) -> Array:
        """Each firm's part of them."""
        return jnp.concatenate([(self._instruments * e).sum(axis=1) for e in self.residuals(point)])

    def residuals(self, point: Array) -> list[Array]:
        """Each equation's residual in each pair of periods; that of output comes first."""
        beta, law, *_, curvature = self.split(point)
        earlier, drivers = self._earlier
        net, curved = combine(jnp.append(1.0, -beta), earlier), jnp.zeros(())
        if self._demand is not None:
            curved = evaluate(curvature, [net, *self._demand[1]], self._demand[0])
        expected = evaluate(law, [net, *drivers], self._terms)
        return self._residuals(point, expected, curved, *self._columns)

    def start_from(self, beta: Array) -> Array:
        """Given beta and a linear law of motion, each equation is a linear IV regression."""
        (levels, proxy, one), a = self._products, jnp.append(1.0, -beta)
        terms = self._powers.loadings(a) @ self._by_monomial
        regressors = jnp.concatenate([one, proxy[1:]])

        def solve(left: Array, right: Array) -> Array:
            return solve_redundant(right @ right.T, (right @ left)[:, None])[:, 0]

        law, law_constant, loading, shifts, curvature = (jnp.zeros(size) for size in self.sizes[1:])
        if self._has_proxy:
            fitted = solve(proxy[0], jnp.concatenate([terms[:1], regressors]))
            law, shifts = law.at[0].set(fitted[0]), fitted[1:]
        if self._has_output:
            fitted = solve(
                a @ levels, jnp.concatenate([terms[:1], regressors[: len(law_constant)]])
            )
            loading += law[0] / fitted[0]
            law, law_constant = law.at[0].set(fitted[0]), fitted[1:]
        return jnp.concatenate([beta, law, law_constant, loading, shifts, curvature])
