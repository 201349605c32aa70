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
from mcsim.estimators.nonseparable._slopes import soft_log
from mcsim.numerics import bases, solvers
from mcsim.numerics.elementary import log
from mcsim.numerics.linalg import combine, cross, join

Basis = Float[Array, "terms periods firms"]


def _to_periods(later: Array, earlier: Array) -> Array:
    """Add up, for each period, what it contributes as the later and as the earlier of a pair."""
    edge = jnp.zeros_like(later[..., :1, :])
    padded = jnp.concatenate([edge, later], axis=-2), jnp.concatenate([earlier, edge], axis=-2)
    return jnp.add(*padded)


class InverseLikelihood:
    """The loss as a function of (beta, the coefficients of h).

    Args:
        y: Output.
        basis, slopes: B, and its derivative in y.
        weight: That of each pair of periods.
        law_degree: The degree of h.
        floor: That of `soft_log`, for the slope of h.
    """

    def __init__(
        self, y: Column, basis: Basis, slopes: Basis, weight: Array, law_degree: int, floor: Array
    ) -> None:
        self._floor = floor
        self._y, self._basis, self._slopes = y, basis, now(slopes)
        self._lagged_basis = jnp.roll(basis, 1, axis=1)
        self._share = weight / weight.sum()
        self.law_powers = bases.exponents(2, law_degree)

    def _law_loss(self, later: Array, earlier: Array, law: Array | list[Array]) -> Array:
        """The part of the loss that involves h. The law's coefficients may vary by row."""

        def innovation(u: Array) -> Array:
            return bases.evaluate(law, [u, earlier], self.law_powers)

        xi, slope = jax.jvp(innovation, (later,), (jnp.ones_like(later),))
        return (self._share * (xi**2 / 2 - soft_log(slope, self._floor))).sum()

    def _states(self, point: Array) -> tuple[Array, Array, Array, Array]:
        """u in both periods of each pair, dPhi/dy, and the coefficients of h."""
        beta, law = point[: len(self._basis)], point[len(self._basis) :]
        u = self._y + combine(beta, self._basis)
        slope = jnp.where(self._share > 0, 1 + combine(beta, self._slopes), 1.0)
        return now(u), lag(u), slope, law

    def local(self, point: Array) -> solvers.Local:
        """The loss, gradient and Hessian. The loss is NaN unless Phi is increasing."""
        later, earlier, slope, law = self._states(point)
        one, zero = jnp.ones_like(later), jnp.zeros_like(later)

        def by_row(later: Array, earlier: Array) -> tuple[Array, Array, list[Array]]:
            return jax.grad(self._law_loss, (0, 1, 2))(later, earlier, [c * one for c in law])

        (d_later, d_earlier, d_law), (later_later, later_earlier, later_law) = jax.jvp(
            lambda u: by_row(u, earlier), (later,), (one,)
        )
        _, earlier_earlier, earlier_law = jax.jvp(lambda u: by_row(later, u), (earlier,), (one,))[1]

        same, mixed = _to_periods(later_later, earlier_earlier), _to_periods(later_earlier, zero)
        half = cross(self._basis, self._basis * same / 2 + self._lagged_basis * mixed)
        by_slope = self._share / slope
        beta_beta = half + half.T + cross(self._slopes, self._slopes * (by_slope / slope))
        pairs = zip([d_later, *later_law], [d_earlier, *earlier_law], strict=True)
        through_u = cross(self._basis, join(*(_to_periods(*pair)[None] for pair in pairs)))
        d_beta, beta_law = through_u[:, :1] - cross(self._slopes, by_slope[None]), through_u[:, 1:]
        value = self._law_loss(later, earlier, law) - (self._share * log(slope)).sum()
        hessian = jnp.block(
            [[beta_beta, beta_law], [beta_law.T, self._law_hessian(later, earlier, law)]]
        )
        return value, jnp.append(d_beta, jnp.array([each.sum() for each in d_law])), hessian

    def _law_hessian(self, later: Array, earlier: Array, law: Array) -> Array:
        """h is linear in its coefficients, so this is two cross-products."""
        terms, slopes = jax.jvp(
            lambda u: bases.monomials([u, earlier], self.law_powers),
            (later,),
            (jnp.ones_like(later),),
        )
        slope = jnp.maximum(combine(law, slopes), self._floor)
        return cross(terms, terms * self._share) + cross(slopes, slopes * (self._share / slope**2))

    def scores(self, point: Array) -> Float[Array, "parameters firms"]:
        """Each firm's part of the gradient."""
        later, earlier, slope, law = self._states(point)
        by_firm = jnp.broadcast_to(law[:, None], (len(law), later.shape[1]))
        d_later, d_earlier, d_law = jax.grad(self._law_loss, (0, 1, 2))(later, earlier, by_firm)
        d_beta = (self._basis * _to_periods(d_later, d_earlier)).sum(axis=1)
        return jnp.concatenate([d_beta - (self._slopes * (self._share / slope)).sum(axis=1), d_law])
