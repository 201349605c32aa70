"""The partial likelihood (13) of Ackerberg, Hahn and Pan, with its exact Hessian.

    u_t = Phi(x_t, y_t) = y_t + beta'B_t,   xi_t = h(u_t, u_{t-1}) ~ N(0, 1)
    loss = mean of xi^2 / 2 - log dh/du_t - log dPhi/dy_t

Phi is linear in beta, so the Hessian is a few weighted cross-products of B. Automatic
differentiation supplies only the weights, which is several times as fast as `jax.hessian`.
"""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from mcsim.estimators._panel import Column, lag, now
from mcsim.numerics import bases, solvers
from mcsim.numerics.linalg import combine, cross

Basis = Float[Array, "terms periods firms"]


def _to_periods(later: Array, earlier: Array) -> Array:
    """Add up, for each period, what it contributes as the later and as the earlier of a pair."""
    edge = jnp.zeros_like(later[..., :1, :])
    return jnp.concatenate([edge, later], axis=-2) + jnp.concatenate([earlier, edge], axis=-2)


class InverseLikelihood:
    """The loss as a function of (beta, the coefficients of h).

    Args:
        y: Output.
        basis, slopes: B, and its derivative in y.
        weight: That of each pair of periods.
        law_degree: The degree of h.
    """

    def __init__(
        self, y: Column, basis: Basis, slopes: Basis, weight: Array, law_degree: int
    ) -> None:
        self._y, self._basis, self._slopes = y, basis, now(slopes)
        self._share = weight / weight.sum()
        self.law_powers = bases.exponents(2, law_degree)

    def _law_loss(self, later: Array, earlier: Array, law: Array) -> Array:
        """Each pair's part of the loss that involves h. The law's coefficients may vary by row."""

        def innovation(u: Array) -> Array:
            return sum(
                g * u**p * earlier**q
                for g, (p, q) in zip(law, self.law_powers.tolist(), strict=True)
            )

        xi, slope = jax.jvp(innovation, (later,), (jnp.ones_like(later),))
        return self._share * (xi**2 / 2 - jnp.log(jnp.where(self._share > 0, slope, 1.0)))

    def _states(self, point: Array) -> tuple[Array, Array, Array]:
        beta, law = point[: len(self._basis)], point[len(self._basis) :]
        slope = jnp.where(self._share > 0, 1 + combine(beta, self._slopes), 1.0)
        return self._y + combine(beta, self._basis), slope, law

    def local(self, point: Array) -> solvers.Local:
        """The loss, gradient and Hessian. The loss is NaN unless Phi and h are increasing."""
        u, slope, law = self._states(point)
        at = now(u), lag(u), law
        gradient = jax.grad(lambda *arguments: self._law_loss(*arguments).sum(), (0, 1, 2))
        (d_later, d_earlier, d_law), second = jax.linearize(gradient, *at)
        one, zero = jnp.ones_like(at[0]), jnp.zeros_like(at[0])
        later_later, later_earlier, _ = second(one, zero, 0 * law)
        earlier_earlier = second(zero, one, 0 * law)[1]
        *u_law, law_law = jax.vmap(lambda direction: second(zero, zero, direction))(
            jnp.eye(len(law))
        )

        half = self._basis * _to_periods(later_later, earlier_earlier) / 2
        half += _to_periods(later_earlier * lag(self._basis), 0 * lag(self._basis))
        half = cross(self._basis, half)
        beta_beta = half + half.T + cross(self._slopes, self._slopes * (self._share / slope**2))
        by_basis = cross(
            self._basis,
            jnp.concatenate([_to_periods(d_later, d_earlier)[None], _to_periods(*u_law)]),
        )
        d_beta = by_basis[:, 0] - cross(self._slopes, (self._share / slope)[None])[:, 0]
        value = (self._law_loss(*at) - self._share * jnp.log(slope)).sum()
        hessian = jnp.block([[beta_beta, by_basis[:, 1:]], [by_basis[:, 1:].T, law_law]])
        return value, jnp.append(d_beta, d_law), hessian

    def scores(self, point: Array) -> Float[Array, "parameters firms"]:
        """Each firm's part of the gradient."""
        u, slope, law = self._states(point)
        by_firm = jnp.broadcast_to(law[:, None], (len(law), u.shape[1]))
        gradient = jax.grad(lambda *arguments: self._law_loss(*arguments).sum(), (0, 1, 2))
        d_later, d_earlier, d_law = gradient(now(u), lag(u), by_firm)
        d_beta = (self._basis * _to_periods(d_later, d_earlier)).sum(axis=1)
        return jnp.concatenate([d_beta - (self._slopes * (self._share / slope)).sum(axis=1), d_law])
