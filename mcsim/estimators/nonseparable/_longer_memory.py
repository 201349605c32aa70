"""The partial likelihood (13) where productivity is a Markov process of a higher order M.

xi_t = h(u_t, u_{t-1}, ..., u_{t-M}) ~ N(0, 1)
"""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from mcsim.estimators._panel import Column, lags
from mcsim.estimators.nonseparable._inverse_likelihood import Basis
from mcsim.estimators.nonseparable._slopes import soft_log
from mcsim.numerics import bases, solvers
from mcsim.numerics.elementary import log
from mcsim.numerics.linalg import combine, stored


class LongerMemory:
    """As `InverseLikelihood`, with a Hessian by plain automatic differentiation.

    `weight` is that of each run of M + 1 periods.
    """

    def __init__(
        self, y: Column, basis: Basis, slopes: Basis, weight: Array, law_degree: int, floor: Array
    ) -> None:
        self._floor = floor
        self._order = len(y) - len(weight)
        self._y, self._basis, self._slopes = y, basis, lags(slopes, self._order)[0]
        self._share = weight / weight.sum()
        self.law_powers = bases.exponents(1 + self._order, law_degree)

    def _loss(self, u: Column, slope: Array, law: Array) -> Array:
        # Left to XLA, the whole Hessian by row is computed again for each lag.
        later, *earlier = stored(lags(u, self._order))
        xi, rise = jax.jvp(
            lambda u: bases.evaluate(law, [u, *earlier], self.law_powers),
            (later,),
            (jnp.ones_like(later),),
        )
        xi, rise = stored((xi, rise))
        slope = jnp.where(self._share > 0, slope, 1.0)
        return (self._share * (xi**2 / 2 - soft_log(rise, self._floor) - log(slope))).sum()

    def _states(self, point: Array) -> tuple[Column, Array, Array]:
        beta, law = jnp.split(point, [len(self._basis)])
        return self._y + combine(beta, self._basis), 1 + combine(beta, self._slopes), law

    def local(self, point: Array) -> tuple[Array, ...]:
        """The loss, gradient and Hessian."""
        return solvers.second_order(lambda point: self._loss(*self._states(point)))(point)

    def scores(self, point: Array) -> Float[Array, "parameters firms"]:
        """Each firm's part of the gradient."""
        u, slope, law = self._states(point)
        by_firm = jnp.broadcast_to(law[:, None], (len(law), u.shape[1]))
        d_u, d_slope, d_law = jax.grad(self._loss, (0, 1, 2))(u, slope, by_firm)
        d_beta = (self._basis * d_u).sum(axis=1) + (self._slopes * d_slope).sum(axis=1)
        return jnp.concatenate([d_beta, d_law])
