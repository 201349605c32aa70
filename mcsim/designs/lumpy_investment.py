"""A design for Demirer's bounds. The paper has no Monte Carlo, so every number is our choice.

    y = beta_k k + beta_l l + omega + e
    I / K = 0.2 (1 + x) if x > 0, and 0 otherwise;   K' = 0.85 K + I
    x = a omega / sd(omega) + b wage shock + c xi - k / 2

Investment rises with productivity, but it is often zero and depends on other unobservables.
"""

from typing import Literal, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, PRNGKeyArray

from mcsim.model import Design, Panel, Sample
from mcsim.model.settings.coercion import Count, CountOrZero, Fraction, NonNegative, Positive
from mcsim.numerics.elementary import log
from mcsim.numerics.random.basic import normal


class _Variant(NamedTuple):
    persistence: float
    on_productivity: float
    on_wage: float
    on_other: float


_VARIANTS = {
    "informative": _Variant(0.7, 0.3, -0.6, 0.75),
    "binding": _Variant(0.7, 0.0, -0.6, 0.75),
    "lag_binding": _Variant(0.0, 0.3, -0.6, 0.75),
    "perfect": _Variant(0.7, 1.0, 0.0, 0.0),
}
_SURVIVAL = 0.85
_WAGE_SD = 0.2
_USUAL_ERROR_SD = {"none": 0.0, "labor": 0.2, "capital": 0.2, "investment": 0.3}


class LumpyInvestment(Design):
    """A panel in which investment is lumpy and an imperfect proxy for productivity.

    It also has materials, which follow planned output with noise unless the variant is `perfect`.

    Attributes:
        variant: In `binding` investment ignores productivity, so every inequality is an equality.
            In `lag_binding` productivity is not persistent, so only the lagged ones bind. In
            `perfect` investment depends on productivity and capital alone.
        n: The number of firms.
        error: Measurement error: independent in log labour or log capital, or a mean-one factor
            on investment that cumulates into measured capital.
        error_sd: Its standard deviation in logs; by default 0.2, or 0.3 for investment.
    """

    variant: Literal["informative", "binding", "lag_binding", "perfect"] = "informative"
    n: Count = 1000
    periods: Count = 11
    burn_in: CountOrZero = 100
    beta_k: float = 0.3
    beta_l: Fraction = 0.6
    sigma_omega: Positive = 0.2
    sigma_e: NonNegative = 0.1
    error: Literal["none", "labor", "capital", "investment"] = "none"
    error_sd: NonNegative | None = None

    def simulate(self, key: PRNGKeyArray) -> Sample:
        keys = jax.random.split(key, 4)
        error_sd = _USUAL_ERROR_SD[self.error] if self.error_sd is None else self.error_sd
        omega, wage, k, investment, measured_k = self._dynamics(keys[0], error_sd)
        planned = jnp.log(self.beta_l) + self.beta_k * k + omega - _WAGE_SD * wage
        l = planned / (1 - self.beta_l)
        expected = self.beta_k * k + self.beta_l * l + omega
        y = expected + self.sigma_e * normal(keys[1], k.shape)
        m = expected + (self.variant != "perfect") * 0.1 * normal(keys[2], k.shape)
        error = error_sd * normal(keys[3], k.shape)
        l += (self.error == "labor") * error
        k = measured_k + (self.error == "capital") * error
        panel = Panel(
            y.T, free={"l": l.T}, state={"k": k.T}, proxy={"m": m.T}, investment=investment.T
        )
        return Sample(panel, {"productivity": omega.T})

    def _dynamics(self, key: PRNGKeyArray, error_sd: float) -> list[Array]:
        """Productivity, the wage shock, log capital, and measured investment and log capital."""
        rho, on_productivity, on_wage, on_other = _VARIANTS[self.variant]
        mismeasured = self.error == "investment"

        def advance(
            state: tuple[Array, ...], key: PRNGKeyArray
        ) -> tuple[tuple[Array, ...], list[Array]]:
            omega, capital, measured = state
            innovation, wage, other, *error = normal(key, (3 + mismeasured, self.n))
            omega, k = rho * omega + (1 - rho**2) ** 0.5 * innovation, log(capital)
            index = on_productivity * omega + on_wage * wage + on_other * other - k / 2
            true = investment = jnp.where(index > 0, 0.2 * (1 + index), 0.0) * capital
            if mismeasured:
                investment = true * jnp.exp(error_sd * error[0] - error_sd**2 / 2)
            following = omega, _SURVIVAL * capital + true, _SURVIVAL * measured + investment
            return following, [self.sigma_omega * omega, wage, k, investment, measured]

        keys = jax.random.split(key, 1 + self.burn_in + self.periods)
        start: tuple[Array, ...] = normal(keys[0], (self.n,)), jnp.ones(self.n), jnp.ones(self.n)
        unrecorded, recorded = jnp.split(keys[1:], [self.burn_in])
        start = jax.lax.scan(lambda *step: (advance(*step)[0], None), start, unrecorded)[0]
        *paths, measured = jax.lax.scan(advance, start, recorded)[1]
        return [*paths, jnp.log(measured)]

    def truth(self) -> dict[str, ArrayLike]:
        return {"intercept": 0.0, "beta_l": self.beta_l, "beta_k": self.beta_k}
