"""Demirer's model, where capital nearly decides who invests much."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, PRNGKeyArray

from mcsim.designs._stress._shocks import present, skewed
from mcsim.model import Design, Panel
from mcsim.model.settings.coercion import Count
from mcsim.numerics.random.basic import normal


class ThinOverlap(Design):
    """Firms start with capital that reflects their productivity, which has skewed innovations.

    Attributes:
        slope: The slope of the log investment rate in capital.
        response: Its slope in productivity. At 0 every inequality binds.
        sigma_rate: The spread of its own shock.
        ceiling: The highest rate.
    """

    n: Count = 800
    periods: Count = 5
    slope: float = -0.5
    response: float = 0.0
    sigma_rate: float = 0.6
    ceiling: float = jnp.inf
    missing: float = 0.0

    def simulate(self, key: PRNGKeyArray) -> Panel:
        keys, shape = jax.random.split(key, 5), (self.n, self.periods)

        def advance(state: tuple[Array, Array], shocks: tuple[Array, Array]) -> tuple[tuple, tuple]:
            (omega, k), (innovation, own) = state, shocks
            wanted = jnp.exp(self.slope * k + self.response * omega + self.sigma_rate * own)
            rate = jnp.clip(0.15 * wanted - 0.04, 0, self.ceiling)
            return (0.8 * omega + 0.3 * innovation, k + jnp.log(0.88 + rate)), (omega, k, rate)

        first, apart = skewed(keys[0], (2, self.n))
        shocks = skewed(keys[1], shape[::-1]), normal(keys[2], shape[::-1])
        paths = jax.lax.scan(advance, (0.5 * first, 0.6 * first + 0.8 * apart), shocks)[1]
        omega, k, rate = (path.T for path in paths)
        cost, noise = normal(keys[3], (2, *shape))
        l = 0.4 * k + omega + 0.4 * cost
        return Panel(
            0.6 * l + 0.3 * k + omega + 0.2 * noise,
            free={"l": l},
            state={"k": k},
            investment=rate * jnp.exp(k),
            observed=present(keys[4], shape, self.missing),
        )

    def truth(self) -> dict[str, ArrayLike]:
        return {"beta_l": 0.6, "beta_k": 0.3}
