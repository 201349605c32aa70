"""Markets whose inputs follow a linear rule, which lets a design choose any technology."""

from jaxtyping import Array

from mcsim.designs._markets import NormalMarkets
from mcsim.model.settings.coercion import Count, NonNegative, Positive


class ResponsiveMarkets(NormalMarkets):
    """Two inputs, with x_j = response u - (z_j - its mean)."""

    markets: Count = 200
    firms: Count = 20
    var_z1: Positive = 0.25
    var_z2: NonNegative = 0.25
    alpha_1: Positive = 0.35
    alpha_2: Positive = 0.25
    response: Positive = 0.5

    def check(self) -> None:
        super().check()
        if self.latent_wages or self.control_effect is not None:
            raise ValueError("its truth does not allow for latent_wages or control_effect.")

    def _inputs(self, productivity: Array, wages: list[Array]) -> tuple[Array, Array]:
        return (
            self.response * productivity - (wages[0] - self.mu_z1),
            self.response * productivity - (wages[1] - self.mu_z2),
        )
