"""The panel that the proxy estimators assume, and no more. Every number is our choice.

y = 1 + beta_l l + beta_k k + omega + noise,   omega' = rho omega + shock
l = 0.4 k + omega + a cost shock of its own
m = 1 + 0.5 k + 1.2 omega
I = 0.15 exp(omega + 0.6 k),   k' = log(0.85 K + I) + a shock of its own
"""

from typing import Literal

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, PRNGKeyArray

from mcsim.model import Design, Panel, Sample
from mcsim.model.settings.coercion import Count, CountOrZero, Fraction, NonNegative, Persistence
from mcsim.numerics.elementary import log
from mcsim.numerics.random.basic import normal

State = tuple[Array, Array, Array, Array]


class Textbook(Design):
    """Value added, with investment and materials as exact proxies.

    Attributes:
        n: The number of firms.
        periods, burn_in: The periods that are kept, and those before them.
        beta_l, beta_k: The elasticities.
        rho, sigma_omega: The persistence and stationary spread of productivity. With `rho=1` it is
            a fixed effect.
        rho_labor, sigma_labor: The same for labour's cost shock. Only if it persists is the lag of
            labour a useful instrument.
        sigma_capital: The spread of capital's own shock.
        sigma_output: That of the noise in output.
        sigma_year: That of the year effects in measured output, materials and investment.
        response: Scales how labour and investment respond to productivity. At 0, OLS is right.
        labor: Labour is chosen in the period, or `ahead` on last period's productivity.
        observed_shocks: Whether the two inputs' shocks are in the panel, as its instruments.
        sigma_proxy: The spread of errors in measured materials and log investment.
        beta_m: Makes output gross. Materials then have this elasticity, follow from their
            first-order condition, and have their share of revenue in the panel. Labour that is
            chosen ahead is then a state.
        curvature: The coefficient of (l - k)^2. The truths are then the sample's averages.
    """

    n: Count = 1000
    periods: Count = 8
    burn_in: CountOrZero = 10
    beta_l: float = 0.6
    beta_k: float = 0.3
    rho: float = 0.7
    sigma_omega: NonNegative = 0.3
    rho_labor: Persistence = 0.0
    sigma_labor: NonNegative = 0.3
    sigma_capital: NonNegative = 0.0
    sigma_output: NonNegative = 0.2
    sigma_year: NonNegative = 0.0
    response: float = 1.0
    labor: Literal["now", "ahead"] = "now"
    observed_shocks: bool = False
    sigma_proxy: NonNegative | None = None
    beta_m: Fraction | None = None
    curvature: float | None = None

    def check(self) -> None:
        if abs(self.rho) > 1:
            raise ValueError(f"rho must be from -1 to 1, but it is {self.rho}.")

    def _investment(self, omega: Array, k: Array) -> Array:
        return 0.15 * jnp.exp(self.response * omega + 0.6 * k)

    def _advance(self, state: State, shocks: Array) -> tuple[State, tuple[Array, ...]]:
        omega, cost, k, _ = state
        k = log(0.85 * jnp.exp(k) + self._investment(omega, k)) + self.sigma_capital * shocks[2]
        following = (
            self.rho * omega + self.sigma_omega * jnp.sqrt(1 - self.rho**2) * shocks[0],
            self.rho_labor * cost + jnp.sqrt(1 - self.rho_labor**2) * shocks[1],
            k,
            shocks[2],
        )
        return following, (*following, omega)

    def simulate(self, key: PRNGKeyArray) -> Sample:
        keys = jax.random.split(key, 4)
        omega, cost, k = normal(keys[0], (3, self.n))
        shocks = normal(keys[1], (self.burn_in + self.periods, 3, self.n))
        start = self.sigma_omega * omega, cost, k, 0 * k
        paths = jax.lax.scan(lambda *step: self._advance(*step), start, shocks)[1]
        omega, cost, k, capital_shock, before = (path[self.burn_in :].T for path in paths)
        known = omega if self.labor == "now" else self.rho * before
        l = 0.4 * k + self.response * known + self.sigma_labor * cost
        year = self.sigma_year * normal(keys[2], (3, self.periods))
        y = 1 + self.beta_l * l + self.beta_k * k + omega + year[0]
        truth: dict[str, ArrayLike] = {}
        if self.curvature is not None:
            y, tilt = y + self.curvature * (l - k) ** 2, 2 * self.curvature * (l - k).mean()
            truth = {"beta_l": self.beta_l + tilt, "beta_k": self.beta_k - tilt}
        m, free = 1 + 0.5 * k + 1.2 * omega, {"l": l}
        if self.beta_m is not None:
            m = (jnp.log(self.beta_m) + self.sigma_output**2 / 2 + y) / (1 - self.beta_m)
            y, free, truth = y + self.beta_m * m, {"l": l, "m": m}, truth | {"beta_m": self.beta_m}
        y += self.sigma_output * normal(keys[3], y.shape)
        errors = [year[1], year[2]]
        if self.sigma_proxy is not None:
            noise = self.sigma_proxy * normal(jax.random.fold_in(key, 4), (2, *y.shape))
            errors = [year[1] + noise[0], year[2] + noise[1]]
        state = {"k": k}
        if self.beta_m is not None and self.labor == "ahead":
            state["l"] = free.pop("l")
        panel = Panel(
            y,
            free=free,
            state=state,
            proxy={"m": m + errors[0]},
            share=None if self.beta_m is None else m - y,
            investment=self._investment(omega, k) * jnp.exp(errors[1]),
            instruments={"w": cost, "r": capital_shock} if self.observed_shocks else None,
        )
        return Sample(panel, {"productivity": omega}, truth)

    def truth(self) -> dict[str, ArrayLike]:
        return {"beta_l": self.beta_l, "beta_k": self.beta_k}
