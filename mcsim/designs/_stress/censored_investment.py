"""Hu, Huang and Sasaki's model, where investment tells little of productivity."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, PRNGKeyArray

from mcsim.designs._stress._shocks import present, skewed
from mcsim.model import Design, Panel
from mcsim.model.settings.coercion import Count
from mcsim.numerics.random.basic import normal

_BURN_IN = 15


class CensoredInvestment(Design):
    """Investment is often zero, and takes two periods to install. All other shocks are skewed.

    Attributes:
        response: The response of log investment to productivity.
        beta_m: The elasticity of materials, or None for value added.
        rho: The persistence of productivity.
    """

    n: Count = 1500
    periods: Count = 5
    response: float = 0.15
    beta_m: float | None = 0.45
    rho: float = 0.7
    missing: float = 0.17

    def simulate(self, key: PRNGKeyArray) -> Panel:
        keys, shape = jax.random.split(key, 5), (self.n, self.periods)

        def advance(state: tuple[Array, ...], shocks: tuple[Array, Array]) -> tuple[tuple, tuple]:
            (omega, capital, last), (innovation, (own, wear)) = state, shocks
            omega = self.rho * omega + 0.3 * innovation
            wanted = capital**0.8 * jnp.exp(self.response * omega + 0.6 * own - 1.2)
            investment = jnp.maximum(wanted - 0.05 * capital, 0)
            following = (0.88 * capital + (investment + last) / 2) * jnp.exp(0.05 * wear)
            return (omega, following, investment), (omega, jnp.log(capital), investment)

        steps, capital = _BURN_IN + self.periods, jnp.exp(3 + 0.8 * normal(keys[0], (self.n,)))
        shocks = skewed(keys[1], (steps, self.n)), normal(keys[2], (steps, 2, self.n))
        paths = jax.lax.scan(advance, (jnp.zeros(self.n), capital, 0.1 * capital), shocks)[1]
        omega, k, investment = (path[_BURN_IN:].T for path in paths)
        errors = skewed(keys[3], (3, *shape))
        l = 1 + 0.5 * k + 0.9 * omega + 0.5 * errors[0]
        m = 2 + 0.7 * k + 1.4 * omega + 0.4 * errors[1]
        beta_m = 0 if self.beta_m is None else self.beta_m
        return Panel(
            1 + 0.3 * l + 0.2 * k + beta_m * m + omega + 0.25 * errors[2],
            free={"l": l} if self.beta_m is None else {"l": l, "m": m},
            state={"k": k},
            proxy={"m": m},
            investment=investment,
            observed=present(keys[4], shape, self.missing),
        )

    def truth(self) -> dict[str, ArrayLike]:
        gross = {} if self.beta_m is None else {"beta_m": self.beta_m}
        return {"beta_l": 0.3, "beta_k": 0.2, **gross}
