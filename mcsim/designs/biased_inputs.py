"""A nonseparable outcome for section 3.2 of Bang, Gao, Postlewaite and Sieg. The design is ours.

    y = alpha_0 + (alpha_1 + bias_1 u) x_1 + (alpha_2 + bias_2 u) x_2 + u + e
    x_j = response u - (z_j - its mean)

Productivity favours one input, which no function that is additive in it allows.
"""

from jaxtyping import Array, ArrayLike

from mcsim.designs._markets import Production, at_quantiles
from mcsim.designs._responsive_markets import ResponsiveMarkets


class BiasedInputs(ResponsiveMarkets):
    """Firms whose elasticities depend on productivity, each of which reports one input."""

    bias_1: float = 0.3
    bias_2: float = -0.2

    def choose(self, productivity: Array, wages: list[Array]) -> Production:
        first, second = self._inputs(productivity, wages)
        slopes = (
            self.alpha_1 + self.bias_1 * productivity,
            self.alpha_2 + self.bias_2 * productivity,
        )
        output = self.alpha_0 + slopes[0] * first + slopes[1] * second + productivity
        return Production([first, second], output, elasticities=slopes)

    def truth(self) -> dict[str, ArrayLike]:
        spreads = self.bias_1 * self.sigma_u, self.bias_2 * self.sigma_u
        averages = {"alpha_1": self.alpha_1, "alpha_2": self.alpha_2}
        return {**averages, **at_quantiles(list(averages.values()), spreads)}
