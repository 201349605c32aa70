"""An additive outcome for section 3.2 of Bang, Gao, Postlewaite and Sieg. The design is ours.

    y = alpha_0 + alpha_1 x_1 + alpha_2 x_2 + bend sin(x_1 + x_2) + u + e
    x_j = response u - (z_j - its mean)

Returns to scale rise and then fall, which no Cobb-Douglas, CES or translog function allows.
"""

import jax.numpy as jnp
from jaxtyping import Array, ArrayLike

from mcsim.designs._markets import Choice, NormalMarkets
from mcsim.model.coercion import Count, NonNegative, Positive


class CurvedInputs(NormalMarkets):
    """Firms with an S-shaped production function, each of which reports one input."""

    markets: Count = 200
    firms: Count = 20
    var_z1: Positive = 0.25
    var_z2: NonNegative = 0.25
    alpha_1: Positive = 0.35
    alpha_2: Positive = 0.25
    bend: float = 0.3
    response: Positive = 0.5

    def check(self) -> None:
        super().check()
        if self.latent_wages or self.control_effect is not None:
            raise ValueError("its truth does not allow for latent_wages or control_effect.")

    def choose(self, productivity: Array, wages: list[Array]) -> Choice:
        first = self.response * productivity - (wages[0] - self.mu_z1)
        second = self.response * productivity - (wages[1] - self.mu_z2)
        linear = self.alpha_0 + self.alpha_1 * first + self.alpha_2 * second + productivity
        extra = self.bend * jnp.cos(first + second)
        return Choice(
            [first, second],
            linear + self.bend * jnp.sin(first + second),
            elasticities=[self.alpha_1 + extra, self.alpha_2 + extra],
        )

    def truth(self) -> dict[str, ArrayLike]:
        wages = self.var_z1 + self.var_z2 + 2 * self.cov_z
        extra = self.bend * jnp.exp(-(wages + (2 * self.response * self.sigma_u) ** 2) / 2)
        return {"alpha_1": self.alpha_1 + extra, "alpha_2": self.alpha_2 + extra}
