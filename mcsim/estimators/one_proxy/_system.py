"""Wooldridge's two equations as moments of (beta, gamma, the first constant, the terms of g)."""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from mcsim.estimators._panel import Rows, gmm_strength, lag, now, orthonormal, paired, unweighted
from mcsim.numerics import bases, strength
from mcsim.numerics.linalg import combine, cross, solve_redundant, whitener
from mcsim.numerics.regression import partial_out, regress
from mcsim.numerics.two_step import GmmFit

_START_SCALES = (1.0, 0.5, 2.0)


class System:
    """Each equation's residual is a combination of fixed columns, whatever the parameters."""

    def __init__(
        self, rows: Rows, control: Float[Array, "terms periods firms"], degree: int
    ) -> None:
        self.weight = weight = paired(rows.weight)
        self._is_state = np.array([name in rows.state for name in rows.inputs])
        self._size, self._degree = len(control), degree
        self._powers = bases.IndexPowers(len(control), np.arange(degree + 1)[:, None])
        current = jnp.concatenate([now(rows.stack([rows.y, *rows.inputs.values()])), now(control)])
        self._columns = jnp.concatenate(
            [partial_out(current, now(rows.controls), weight), self._powers.basis(lag(control))]
        )
        flexible = rows.stack(x for name, x in rows.free.items() if name not in rows.proxy)
        past = [lag(flexible), lag(control)]
        self.instruments = [
            orthonormal(rows.pairs_without_controls(jnp.concatenate(own + past), weight), weight)
            for own in ([now(flexible), now(control)], [now(rows.stack(rows.state.values()))])
        ]
        self._products = [cross(z, self._columns) for z in self.instruments]

    def _combinations(self, point: Array) -> list[Array]:
        ends = np.cumsum([len(self._is_state), self._size, 1])
        beta, gamma, constant, law = jnp.split(point, ends)
        net, expected = jnp.append(1.0, -beta), self._powers.combination(gamma, law)
        first = jnp.concatenate([net, -gamma, -constant, jnp.zeros(len(expected) - 1)])
        return [first, jnp.concatenate([net, 0 * gamma, -expected])]

    def residuals(self, point: Array) -> list[Array]:
        """Those of each equation, by pair of periods."""
        return [combine(each, self._columns) for each in self._combinations(point)]

    def strength(self, fit: GmmFit) -> dict[str, Array]:
        """That of the instruments for the elasticities, or else of the proxy for productivity.

        If the free inputs are functions of the state and the proxy, the moments also hold where
        they explain all of output. Then gamma is zero, and no instrument looks weak.
        """
        count = len(self._is_state)
        found = gmm_strength(
            fit, self._residuals_for_strength, self.instruments, self.weight, count
        )
        gamma, parts = (x[count : count + self._size] for x in (fit.point, fit.influence))
        of_proxy = ((whitener(parts @ parts.T)[0] @ gamma) ** 2).mean()
        return strength.diagnostics(jnp.append(found["instrument_strength"], of_proxy))

    def _residuals_for_strength(self, point: Array) -> list[Array]:
        """With what the instruments predict of the terms of g in place of those.

        The terms are known a period ahead, so the rest of them cannot bias the estimates.
        """
        first, second = self._combinations(point)
        current = 1 + len(self._is_state) + self._size
        predicted = self._products[1][:, current:] @ second[current:]
        return [
            combine(first, self._columns),
            combine(second[:current], self._columns[:current])
            + combine(predicted, unweighted(self.instruments[1], self.weight)),
        ]

    def moments(self, point: Array) -> Array:
        """From cross-products alone."""
        pairs = zip(self._products, self._combinations(point), strict=True)
        return jnp.concatenate([products @ each for products, each in pairs])

    def by_firm(self, point: Array) -> Array:
        """Each firm's part of them."""
        pairs = zip(self.instruments, self.residuals(point), strict=True)
        return jnp.concatenate([(z * residual).sum(axis=1) for z, residual in pairs])

    def starts(self) -> Float[Array, "starts parameters"]:
        """OLS with the state's elasticities scaled, the gamma that fits, and a random walk."""
        count, products = len(self._is_state), self._products[0]
        ols = regress(self._columns[0], self._columns[1 : 1 + count], weight=self.weight)
        on_control, starts = products[:, 1 + count : 1 + count + self._size], []
        for scale in _START_SCALES:
            beta = ols.coefficients[1:] * np.where(self._is_state, scale, 1.0)
            net = products[:, : 1 + count] @ jnp.append(1.0, -beta)
            gamma = solve_redundant(on_control.T @ on_control, (on_control.T @ net)[:, None])[:, 0]
            starts.append(jnp.concatenate([beta, gamma, jnp.zeros(1), np.eye(self._degree + 1)[1]]))
        return jnp.stack(starts)
