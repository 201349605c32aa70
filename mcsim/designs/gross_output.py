"""Gross output, with materials from a price taker's first-order condition. Every number is ours.

y = beta_l l + beta_k k + (beta_m + interaction k) m + omega + noise

Labour and capital are chosen a period ahead, on productivity and on costs that persist.
"""

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, PRNGKeyArray

from mcsim.model import Design, Panel, Sample
from mcsim.model.settings.coercion import Count, Fraction, NonNegative, Persistence
from mcsim.numerics.elementary import log
from mcsim.numerics.random.basic import normal

_BURN_IN = 15
_RESPONSES, _INERTIA = (0.6, 0.3), (0.5, 0.8)  # of labour and capital


class GrossOutput(Design):
    """Materials are a flexible input, the proxy, and have their share of revenue in the panel.

    With an interaction, the truths are the sample's average elasticities.

    Attributes:
        n, periods: The numbers of firms and periods.
        beta_l, beta_k, beta_m: The elasticities at inputs of zero logs.
        interaction: The coefficient of k m. At 0 the technology is Cobb-Douglas.
        rho, sigma_omega: The persistence and stationary spread of productivity.
        sigma_input: The spread of the shocks to labour and capital.
        sigma_price: That of the price of materials, which differs by firm and period.
        sigma_output: That of the noise in output.
    """

    n: Count = 1000
    periods: Count = 6
    beta_l: float = 0.25
    beta_k: float = 0.15
    beta_m: Fraction = 0.55
    interaction: float = 0.0
    rho: Persistence = 0.7
    sigma_omega: NonNegative = 0.3
    sigma_input: NonNegative = 0.3
    sigma_price: NonNegative = 0.0
    sigma_output: NonNegative = 0.15

    def _advance(self, state: Array, shocks: Array) -> tuple[Array, Array]:
        omega = self.rho * state[0] + self.sigma_omega * jnp.sqrt(1 - self.rho**2) * shocks[0]
        inputs = (
            _INERTIA[j] * state[1 + j] + _RESPONSES[j] * state[0] + self.sigma_input * shocks[1 + j]
            for j in (0, 1)
        )
        return (following := jnp.stack([omega, *inputs])), following

    def simulate(self, key: PRNGKeyArray) -> Sample:
        keys = jax.random.split(key)
        shocks = normal(keys[0], (_BURN_IN + self.periods, 3, self.n))
        paths = jax.lax.scan(lambda *step: self._advance(*step), 0 * shocks[0], shocks)[1]
        omega, l, k = paths[_BURN_IN:].transpose(1, 2, 0)
        price, noise = normal(keys[1], (2, *omega.shape))
        price, noise = self.sigma_price * price, self.sigma_output * noise
        f_m, rest = self.beta_m + self.interaction * k, self.beta_l * l + self.beta_k * k + omega
        # The level of the price puts log materials near zero.
        price += jnp.log(self.beta_m)
        m = (log(f_m) + self.sigma_output**2 / 2 + rest - price) / (1 - f_m)
        y, f_k = rest + f_m * m + noise, self.beta_k + self.interaction * m
        panel = Panel(y, free={"m": m}, state={"l": l, "k": k}, proxy={"m": m}, share=m + price - y)
        return Sample(
            panel,
            {"productivity": omega, "f_m": f_m, "f_k": f_k},
            truth={"beta_m": f_m.mean(), "beta_k": f_k.mean()},
            valid=((f_m > 0) & (f_m < 1)).all(),
        )

    def truth(self) -> dict[str, ArrayLike]:
        return {"beta_l": self.beta_l}
