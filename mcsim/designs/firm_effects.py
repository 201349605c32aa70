"""The model of Blundell and Bond (2000). Every number is our choice.

y = beta_l l + beta_k k + firm effect + omega + noise,   omega' = rho omega + shock
x = the firm effect + a deviation that adjusts slowly to omega and to costs of its own

The costs persist. Otherwise an input would be a combination of the lagged regressors plus news,
and only the common-factor restriction would identify its coefficient.
"""

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, PRNGKeyArray

from mcsim.model import Design, Panel, Sample
from mcsim.model.settings.coercion import Count, Fraction, NonNegative, Persistence
from mcsim.numerics.random.basic import normal

_BURN_IN = 25
_RESPONSES = (0.5, 0.2)  # of labour and capital to productivity


class FirmEffects(Design):
    """Permanent differences between firms beside AR(1) productivity, and no proxy.

    Attributes:
        n, periods: The numbers of firms and periods.
        beta_l, beta_k: The elasticities.
        rho, sigma_omega: The persistence and stationary spread of productivity.
        rho_l, rho_k: The inertia of the inputs. Near 1, their lags are weak instruments.
        rho_cost: The persistence of their costs.
        sigma_fixed: The spread of the firm effect.
        sigma_input, sigma_output: Those of the shocks to costs, and of the noise in output.
        missing: The probability that a row is missing.
    """

    n: Count = 2000
    periods: Count = 7
    beta_l: float = 0.6
    beta_k: float = 0.3
    rho: Persistence = 0.5
    sigma_omega: NonNegative = 0.2
    rho_l: Persistence = 0.6
    rho_k: Persistence = 0.8
    rho_cost: Persistence = 0.7
    sigma_fixed: NonNegative = 0.2
    sigma_input: NonNegative = 0.3
    sigma_output: NonNegative = 0.05
    missing: Fraction | None = None

    def _advance(self, state: Array, shocks: Array) -> tuple[Array, Array]:
        omega = self.rho * state[0] + self.sigma_omega * jnp.sqrt(1 - self.rho**2) * shocks[0]
        costs = self.rho_cost * state[3:] + self.sigma_input * shocks[1:]
        inputs = (
            inertia * state[1 + j] + _RESPONSES[j] * omega + costs[j]
            for j, inertia in enumerate((self.rho_l, self.rho_k))
        )
        return (following := jnp.stack([omega, *inputs, *costs])), following[:3]

    def simulate(self, key: PRNGKeyArray) -> Sample:
        keys = jax.random.split(key, 4)
        shocks = normal(keys[0], (_BURN_IN + self.periods, 3, self.n))
        paths = jax.lax.scan(lambda *step: self._advance(*step), jnp.zeros((5, self.n)), shocks)[1]
        effect = self.sigma_fixed * normal(keys[1], (self.n, 1))
        omega, l, k = paths[_BURN_IN:].transpose(1, 2, 0) + effect
        y = self.beta_l * l + self.beta_k * k + omega + self.sigma_output * normal(keys[2], l.shape)
        seen = (
            None if self.missing is None else jax.random.uniform(keys[3], l.shape) >= self.missing
        )
        return Sample(
            Panel(y, free={"l": l}, state={"k": k}, observed=seen), {"productivity": omega}
        )

    def truth(self) -> dict[str, ArrayLike]:
        return {"beta_l": self.beta_l, "beta_k": self.beta_k, "rho": self.rho}
