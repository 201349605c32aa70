"""Static inputs that respond to productivity and to prices. Every number is our choice.

y = beta_l l + beta_k k + omega + noise,   omega = a fixed effect + a shock
x = response omega - price_effect (the log price of x) + an error of its own
"""

import jax
from jaxtyping import ArrayLike, PRNGKeyArray

from mcsim.model import Design, Panel, Sample
from mcsim.model.settings.coercion import Count, NonNegative
from mcsim.numerics.random.basic import normal


class PricedInputs(Design):
    """Constant elasticities, and independent prices that serve as instruments.

    Attributes:
        n, periods: The numbers of firms and periods.
        beta_l, beta_k: The elasticities.
        response: That of each input to productivity. At 0, OLS is right.
        price_effect: That of each input to its standardised price. At 0, nothing is identified.
        sigma_fixed, sigma_shock: The spreads of the two parts of productivity.
        sigma_input, sigma_output: Those of the inputs' errors, and of the noise in output.
    """

    n: Count = 2000
    periods: Count = 2
    beta_l: float = 0.3
    beta_k: float = 0.3
    response: float = 1.0
    price_effect: float = 0.5
    sigma_fixed: NonNegative = 0.3
    sigma_shock: NonNegative = 0.3
    sigma_input: NonNegative = 0.3
    sigma_output: NonNegative = 0.1

    def simulate(self, key: PRNGKeyArray) -> Sample:
        firm_key, price_key, error_key = jax.random.split(key, 3)
        prices = normal(price_key, (2, self.n, self.periods))
        errors = normal(error_key, (4, self.n, self.periods))
        omega = self.sigma_fixed * normal(firm_key, (self.n, 1)) + self.sigma_shock * errors[2]
        l, k = self.response * omega - self.price_effect * prices + self.sigma_input * errors[:2]
        y = self.beta_l * l + self.beta_k * k + omega + self.sigma_output * errors[3]
        panel = Panel(
            y, free={"l": l}, state={"k": k}, instruments={"w": prices[0], "r": prices[1]}
        )
        return Sample(panel, {"productivity": omega})

    def truth(self) -> dict[str, ArrayLike]:
        return {"beta_l": self.beta_l, "beta_k": self.beta_k}
