"""A nonlinear outcome for section 3.2 of Bang, Gao, Postlewaite and Sieg. The design is ours.

y = alpha_0 + (returns / rho) log(weight X_1^rho + (1 - weight) X_2^rho) + u + e
"""

import jax.numpy as jnp
from jaxtyping import Array, ArrayLike

from mcsim.designs._markets import NormalMarkets, Production
from mcsim.model.settings.coercion import Fraction, NonNegative, Positive


class CesInputs(NormalMarkets):
    """Profit-maximising CES firms that each report one input.

    The wages vary more than in Table 1, because only their ratio identifies `rho`.
    """

    var_z1: Positive = 0.25
    var_z2: NonNegative = 0.25
    returns: Fraction = 0.6
    weight: Fraction = 0.6
    rho: float = 0.5

    def check(self) -> None:
        super().check()
        if self.rho >= 1 or self.rho == 0:
            raise ValueError(f"rho must be below 1 and not 0, but it is {self.rho}.")

    def choose(self, productivity: Array, wages: list[Array]) -> Production:
        elasticity = 1 / (1 - self.rho)
        weights = jnp.log(self.weight), jnp.log1p(-self.weight)
        costs = [elasticity * w + (1 - elasticity) * z for w, z in zip(weights, wages, strict=True)]
        unit_cost = jnp.logaddexp(*costs) / (1 - elasticity)
        scale = self.alpha_0 + productivity + jnp.log(self.returns) - unit_cost
        aggregate = scale / (1 - self.returns)
        inputs = [
            aggregate + elasticity * (w + unit_cost - z)
            for w, z in zip(weights, wages, strict=True)
        ]
        return Production(inputs, self.alpha_0 + self.returns * aggregate + productivity)

    def truth(self) -> dict[str, ArrayLike]:
        names = "alpha_0", "returns", "weight", "rho"
        return {name: getattr(self, name) for name in names} | self._of_control()
