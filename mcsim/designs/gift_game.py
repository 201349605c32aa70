"""Bang, Gao, Postlewaite and Sieg, section 2.3: gifts as strategic substitutes.

Household j maximises log(Z_j - X_j) + p log(X_1 + X_2), so in equilibrium
X_1 = ((1 + p) Z_1 - Z_2) / (2 + p). The paper gives no outcome equation and no constants. Ours is
y = alpha_0 + alpha_1 x_1 + alpha_2 x_2 + u + e, where u is p less its mean.
"""

import math

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, PRNGKeyArray

from mcsim.designs._markets import Environment, Markets, Production
from mcsim.model.settings.coercion import NonNegative, Positive
from mcsim.numerics.random.basic import uniform


class GiftGame(Markets):
    """Two households whose gifts to a couple crowd each other out.

    Log wealth takes the role of the wages. Every setting is our choice.

    Attributes:
        endurance_low, endurance_high: The range of p, the chance that the marriage lasts.
        wealth_spread: Log wealth is uniform within this distance of zero.
    """

    sigma_e: NonNegative = 0.1
    alpha_0: float = 4.0
    alpha_1: Positive = 0.35
    alpha_2: Positive = 0.25
    endurance_low: Positive = 0.6
    endurance_high: Positive = 1.0
    wealth_spread: Positive = 0.1

    def check(self) -> None:
        if not self.endurance_low < self.endurance_high <= 1:
            raise ValueError("endurance_low must be below endurance_high, and that at most 1.")
        if self.wealth_spread >= (limit := math.log1p(self.endurance_low) / 2):
            raise ValueError(f"wealth_spread must be below {limit:.3f}, or some gifts are zero.")

    def environment(self, key: PRNGKeyArray) -> Environment:
        firm_key, market_key = jax.random.split(key)
        width = self.endurance_high - self.endurance_low
        shock = width * (uniform(firm_key, (self.markets, self.firms)) - 0.5)
        wealth = self.wealth_spread * (2 * uniform(market_key, (2, self.markets, 1)) - 1)
        return Environment(shock, list(wealth), [])

    def choose(self, productivity: Array, wages: list[Array]) -> Production:
        endurance = productivity + (self.endurance_low + self.endurance_high) / 2
        wealth = [jnp.exp(value) for value in wages]
        gifts = [
            jnp.log(((1 + endurance) * own - other) / (2 + endurance))
            for own, other in (wealth, wealth[::-1])
        ]
        output = self.alpha_0 + self.alpha_1 * gifts[0] + self.alpha_2 * gifts[1] + productivity
        return Production(gifts, output)

    def truth(self) -> dict[str, ArrayLike]:
        return {"alpha_0": self.alpha_0, "alpha_1": self.alpha_1, "alpha_2": self.alpha_2}
