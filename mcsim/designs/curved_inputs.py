"""An additive outcome for section 3.2 of Bang, Gao, Postlewaite and Sieg. The design is ours.

    y = alpha_0 + alpha_1 x_1 + alpha_2 x_2 + bend sin(x_1 + x_2) + u + e
    x_j = response u - (z_j - its mean)

Returns to scale rise and then fall, which no Cobb-Douglas, CES or translog function allows.
"""

import jax.numpy as jnp
from jaxtyping import Array, ArrayLike

from mcsim.designs._markets import Production
from mcsim.designs._responsive_markets import ResponsiveMarkets


class CurvedInputs(ResponsiveMarkets):
    """Firms with an S-shaped production function, each of which reports one input."""

    bend: float = 0.3

    def choose(self, productivity: Array, wages: list[Array]) -> Production:
        first, second = self._inputs(productivity, wages)
        linear = self.alpha_0 + self.alpha_1 * first + self.alpha_2 * second + productivity
        extra = self.bend * jnp.cos(first + second)
        return Production(
            [first, second],
            linear + self.bend * jnp.sin(first + second),
            elasticities=[self.alpha_1 + extra, self.alpha_2 + extra],
        )

    def truth(self) -> dict[str, ArrayLike]:
        wages = self.var_z1 + self.var_z2 + 2 * self.cov_z
        extra = self.bend * jnp.exp(-(wages + (2 * self.response * self.sigma_u) ** 2) / 2)
        return {"alpha_1": self.alpha_1 + extra, "alpha_2": self.alpha_2 + extra}
