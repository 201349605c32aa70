"""Bang, Gao, Postlewaite and Sieg, section 4 and appendix A.1.

A firm maximises exp(alpha_0 + u) prod X_j^alpha_j - sum Z_j X_j. Each first-order condition reads
x_j = log alpha_j - z_j + f, where f is log output before its noise. The rule that section 2.3
prints has a wrong coefficient on z_2; this is the appendix's.
"""

import jax.numpy as jnp
from jaxtyping import Array

from mcsim.designs._markets import CobbDouglasMarkets, Production


class LatentInputs(CobbDouglasMarkets):
    """Profit-maximising Cobb-Douglas firms that each report one input."""

    def choose(self, productivity: Array, wages: list[Array]) -> Production:
        ratios = [jnp.log(alpha) - wage for alpha, wage in zip(self.alphas, wages, strict=True)]
        prices = sum(alpha * ratio for alpha, ratio in zip(self.alphas, ratios, strict=True))
        output = (self.alpha_0 + prices + productivity) * (1 / (1 - sum(self.alphas)))
        return Production([output + ratio for ratio in ratios], output)
