"""The second stage of the proxy estimators, on cross-moments.

For trial elasticities beta, productivity is omega = phi - x'beta. Regressing it on a polynomial
in its lag gives the law of motion g, and the residual is net output - x'beta - g.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax.scipy.linalg import cho_solve
from jaxtyping import Array, Float

from mcsim.estimators._panel import Column, lag, linear_strength, now, unweighted
from mcsim.numerics import bases
from mcsim.numerics.linalg import (
    combine,
    cross,
    join,
    solve_positive,
    solve_redundant,
    standardize,
    weighted_mean,
)


class LawOfMotion:
    """The criteria of the second stage, at a cost that does not depend on the sample size.

    Args:
        phi: The first stage's fit of productivity plus x'beta.
        net: The output whose residual enters the criterion.
        x: The inputs whose elasticities are still unknown.
        weight: That of each pair of periods.
        degree: The degree of g.
        survival: A probability that enters g beside lagged productivity, if there is one.
        instruments: Orthonormal and weighted, if the criterion is a moment condition.
        joint: Fit g to net output less x'beta, which is to minimise over beta and g together.
    """

    def __init__(
        self,
        phi: Column,
        net: Column,
        x: Float[Array, "inputs periods firms"],
        weight: Array,
        degree: int,
        survival: Array | None,
        instruments: Array | None,
        joint: bool = False,
    ) -> None:
        self._weight, self._explained = weight, int(joint)
        self.share = weight / weight.sum()
        self._others = [] if survival is None else list(standardize(survival[None], weight)[0])
        self._terms = bases.exponents(1 + len(self._others), degree)
        self._powers = bases.IndexPowers(1 + len(x), self._terms)

        # Most of phi is x'beta. Taking its projection out first keeps high powers accurate.
        earlier = join(lag(phi)[None], lag(x))
        self._mean = weighted_mean(earlier, weight)
        earlier -= self._mean
        covariance = cross(earlier, earlier * self.share)
        self._slopes = solve_redundant(covariance[1:, 1:], covariance[1:, :1])[:, 0]
        index = earlier.at[0].add(-combine(self._slopes, earlier[1:]))
        later = join(now(phi)[None], now(net)[None], now(x))
        self._later_mean = weighted_mean(later, weight)
        self._columns = join(self._powers.basis(index, self._others), later - self._later_mean)
        self._size = len(self._columns) - len(later)
        self._gram = cross(self._columns, self._columns * self.share)
        self._instruments = instruments
        self._by_instrument = None if instruments is None else cross(instruments, self._columns)

    def _regression(self, beta: Array) -> tuple[Array, Array, Array, Array]:
        """The loadings of g's terms, their Gram matrix, their products with omega, and g."""
        loadings = self._powers.loadings(jnp.append(1.0, self._slopes - beta))
        products = loadings @ self._gram[: self._size]
        gram = products[:, : self._size] @ loadings.T
        with_omega = products[:, self._size + self._explained]
        with_omega -= products[:, self._size + 2 :] @ beta
        return loadings, gram, with_omega, _solve_implicitly(gram, with_omega)

    def _residual(self, beta: Array) -> Array:
        """The residual as a combination of the columns."""
        loadings, _, _, law = self._regression(beta)
        return jnp.concatenate([-law @ loadings, jnp.array([0.0, 1.0]), -beta])

    def sum_of_squares(self, beta: Array) -> Array:
        """The mean squared residual."""
        residual = self._residual(beta)
        return residual @ self._gram @ residual

    def moments(self, beta: Array) -> Array:
        """The mean of the instruments times the residual."""
        assert self._by_instrument is not None
        return self._by_instrument @ self._residual(beta)

    def statistic(self, beta: Array) -> Array:
        """The criterion on the scale of a chi-square, up to a constant."""
        if self._instruments is None:
            return self._weight.sum() * jnp.log(self.sum_of_squares(beta))
        return self._weight.sum() * (self.moments(beta) ** 2).sum() / self.sum_of_squares(beta)

    def strength(self, beta: Array) -> dict[str, Array]:
        """That of the instruments, beside the terms of g, which are their own."""
        assert self._instruments is not None
        slopes = combine(jax.jacfwd(self._residual)(beta).T, self._columns)
        terms = combine(self._regression(beta)[0][1:], self._columns[: self._size])
        z = join(unweighted(self._instruments, self._weight), terms)
        return linear_strength(join(slopes, terms), z, self._weight, len(beta))

    def persistence(self, beta: Array) -> Array:
        """The autocorrelation of productivity."""
        _, gram, with_omega, _ = self._regression(beta)
        omega = jnp.concatenate([jnp.eye(2)[self._explained], -beta])
        return with_omega[1] / jnp.sqrt(
            gram[1, 1] * (omega @ self._gram[self._size :, self._size :] @ omega)
        )

    def estimating_equations(self, beta: Array) -> Callable[..., Array]:
        """The conditions that beta solves, by firm, as a function of (phi, net, x, beta).

        They allow for g being estimated, so their derivatives give the sandwich of the two stages.
        """
        loadings, gram, _, law = self._regression(beta)
        if self._instruments is None:
            direction = combine(jax.jacfwd(self._residual)(beta).T, self._columns) * self.share
        else:
            direction = combine(jax.jacfwd(self.moments)(beta).T, self._instruments)
        terms = combine(loadings, self._columns[: self._size])
        projected = combine(solve_positive(gram, cross(terms, direction)).T, terms) * self.share

        def equations(
            phi: Column, net: Column, x: Array, beta: Array
        ) -> Float[Array, "inputs firms"]:
            earlier = lag(phi) - self._mean[0] - combine(beta, lag(x) - self._mean[1:])
            explained = combine(beta, now(x) - self._later_mean[2:])
            explained += combine(law, bases.monomials([earlier, *self._others], self._terms))
            residual, innovation = (
                now(level) - self._later_mean[row] - explained
                for row, level in ((1, net), (0, phi))
            )
            return (
                direction * residual - projected * (residual if self._explained else innovation)
            ).sum(axis=1)

        return equations


def _solve_implicitly(gram: Array, rhs: Array) -> Array:
    """As `solve_positive`, but a derivative is one more solve, and does not go through Cholesky."""
    factor = jax.lax.linalg.cholesky(jax.lax.stop_gradient(gram), symmetrize_input=False)
    return jax.lax.custom_linear_solve(
        lambda x: gram @ x, rhs, lambda _, b: cho_solve((factor, True), b), symmetric=True
    )
