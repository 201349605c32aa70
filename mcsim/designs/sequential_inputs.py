"""The extensions of Li, section 3.3: two shocks, and an exogenous covariate. All is our choice.

    y = omega + b_l l + b_k k + b_c c + noise
    l = e_1 - w
    k = e_2 + (1 + passthrough r) e_1 - r

The shocks e and the log prices w and r are uniform. Labour is chosen first, on its own shock.
Capital responds to both shocks, and to labour's the more the dearer capital is.
"""

import math

from jaxtyping import ArrayLike, PRNGKeyArray

from mcsim.model import Design, Panel, Sample
from mcsim.model.settings.coercion import Count, NonNegative
from mcsim.numerics.random.basic import uniform


class SequentialInputs(Design):
    """A panel whose inputs are chosen in turn, with a shock each that moves their elasticities.

    Attributes:
        n, periods: The numbers of firms and periods.
        beta_l, beta_k, beta_c: The mean coefficients.
        spread: Their standard deviation. b_l moves with e_1, and the other two with e_2.
        passthrough: At 0, one control for each input is enough.
        sigma_shock, sigma_price, sigma_output: The spreads of the shocks, the prices and the noise.
    """

    n: Count = 2000
    periods: Count = 4
    beta_l: float = 0.5
    beta_k: float = 0.3
    beta_c: float = 0.2
    spread: NonNegative = 0.1
    passthrough: float = 0.5
    sigma_shock: NonNegative = 0.3
    sigma_price: NonNegative = 0.5
    sigma_output: NonNegative = 0.1

    def simulate(self, key: PRNGKeyArray) -> Sample:
        draws = math.sqrt(12) * (uniform(key, (6, self.n, self.periods)) - 0.5)
        first, second, c, noise = draws[:4]
        w, r = self.sigma_price * draws[4:]
        l = self.sigma_shock * first - w
        k = self.sigma_shock * (second + (1 + self.passthrough * r) * first) - r
        latent = {
            "intercept": self.sigma_shock * (first + second) / 2,
            "beta_l": self.beta_l + self.spread * first,
            "beta_k": self.beta_k + self.spread * second,
            "beta_c": self.beta_c + self.spread * second,
        }
        y = sum(b * x for b, x in zip(latent.values(), (1, l, k, c), strict=True))
        panel = Panel(
            y + self.sigma_output * noise,
            free={"l": l},
            state={"k": k},
            instruments={"w": w, "r": r},
            controls={"c": c},
        )
        return Sample(panel, latent)

    def truth(self) -> dict[str, ArrayLike]:
        means = {"beta_l": self.beta_l, "beta_k": self.beta_k, "beta_c": self.beta_c}
        return {
            "intercept": 0.0,
            **means,
            **{f"square_{name}": mean**2 + self.spread**2 for name, mean in means.items()},
            "product_beta_l_beta_k": self.beta_l * self.beta_k,
            "product_beta_l_beta_c": self.beta_l * self.beta_c,
            "product_beta_k_beta_c": self.beta_k * self.beta_c + self.spread**2,
        }
