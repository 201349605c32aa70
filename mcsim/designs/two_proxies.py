"""Hu, Huang and Sasaki, section 3.4.

    y_t = beta_l l_t + beta_m m_t + beta_u u_t + beta_k k_t + omega_t + eta_t
    omega_{t+1} = rho_1 omega_t + rho_2 omega_t^2 + rho_3 omega_t^3 + xi_{t+1}
    K_{t+1} = 0.9 K_t + (I_t + I_{t-1}) / 2
    log I_t = -0.02 k_t - 0.01 log I_{t-1} + omega_t + zeta_t

The static inputs are those that maximise expected profit, plus independent errors (equation 3).
"""

from typing import Literal

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, PRNGKeyArray

from mcsim.model import Design, Panel, Sample
from mcsim.model.settings.coercion import Count, NonNegative, Positive
from mcsim.numerics.elementary import log
from mcsim.numerics.random.basic import normal

_PRICES = {"l": 0.3, "m": 0.2, "u": 0.1}
_DEPRECIATION = 0.1
_NOISE = {"as_stated": 1.0, "calibrated": 0.5}


class TwoProxies(Design):
    """A gross-output panel in which investment and every static input are noisy proxies.

    Attributes:
        variant: `as_stated` has the paper's output noise, of standard deviation 1. `calibrated`
            halves it and puts the heteroskedastic factor on the standard deviation, not the
            variance. Only that gives the paper's tables.
        n: The number of firms.
        periods: The periods simulated.
        kept_periods: The last ones, which make the sample.
        sigma_eta: The output noise, in place of the variant's.
        heteroskedasticity: The h of the factor 1 + h (omega / 2)^2. Table 5 has 1.
        sigma_input: The errors in the static inputs (our choice).
        initial_omega_sd, initial_k_sd, initial_investment_sd: The first period (our choice).
        censoring: Investment below this level is zero. The rule's lag stays uncensored (our
            choice).
        materials_error_sd: Classical measurement error in materials (section 3.1).
        rd_effect: The effect of R&D on next period's productivity (section 3.1). R&D is half of
            productivity plus standard normal noise (our choice), and is the law control `r`.
        capital_law: `as_stated` installs half of investment after one period, and half after two.
            `one_period` installs all after one. That is a calibration to the paper's tables.
        rho_3: The cubic term of the law of motion, which the paper's designs lack.
        demand_curvature: Adds this multiple of omega (omega + k) to the demand for materials.
    """

    variant: Literal["as_stated", "calibrated"] = "as_stated"
    n: Count = 1000
    periods: Count = 10
    kept_periods: Count = 2
    beta_l: Positive = 0.4
    beta_m: Positive = 0.2
    beta_u: Positive = 0.1
    beta_k: float = 0.3
    rho_1: float = 1.0
    rho_2: float = 0.0
    sigma_xi: NonNegative = 0.05
    sigma_zeta: NonNegative = 1.0
    sigma_eta: NonNegative | None = None
    heteroskedasticity: NonNegative = 0.0
    sigma_input: NonNegative = 1.0
    initial_omega_sd: NonNegative = 1.0
    initial_k_sd: NonNegative = 1.5
    initial_investment_sd: NonNegative = 1.0
    censoring: NonNegative = 0.0
    materials_error_sd: NonNegative | None = None
    rd_effect: float | None = None
    capital_law: Literal["as_stated", "one_period"] = "as_stated"
    rho_3: float | None = None
    demand_curvature: float | None = None

    def check(self) -> None:
        if (total := self.beta_l + self.beta_m + self.beta_u) >= 1:
            raise ValueError(f"beta_l + beta_m + beta_u must be below 1, but it is {total:g}.")
        if self.kept_periods > self.periods:
            raise ValueError("kept_periods cannot exceed periods.")

    @property
    def _static(self) -> dict[str, float]:
        return {"l": self.beta_l, "m": self.beta_m, "u": self.beta_u}

    @property
    def _noise(self) -> float:
        return _NOISE[self.variant] if self.sigma_eta is None else self.sigma_eta

    def simulate(self, key: PRNGKeyArray) -> Sample:
        dynamic_key, static_key, error_key = jax.random.split(key, 3)
        omega, k, investment, research = self._dynamics(dynamic_key)
        noise, *errors = normal(static_key, (4, *omega.shape))
        sd = self._noise
        factor = 1 + self.heteroskedasticity * (omega / 2) ** 2
        noise *= factor if self.variant == "calibrated" else jnp.sqrt(factor)

        # Firms plan with the noise's baseline variance, so that the input rules stay linear.
        log_mean_noise = sd**2 / 2
        ratios = {name: jnp.log(beta / _PRICES[name]) for name, beta in self._static.items()}
        prices = sum(beta * ratios[name] for name, beta in self._static.items())
        planned = (log_mean_noise + prices + self.beta_k * k + omega) / (
            1 - sum(self._static.values())
        )
        free = {
            name: planned + ratio + self.sigma_input * error
            for (name, ratio), error in zip(ratios.items(), errors, strict=True)
        }
        if self.demand_curvature is not None:
            free["m"] += self.demand_curvature * omega * (omega + k)
        y = sum(beta * free[name] for name, beta in self._static.items())
        y += self.beta_k * k + omega + sd * noise
        if self.materials_error_sd is not None:
            free["m"] += self.materials_error_sd * normal(error_key, omega.shape)
        panel = Panel(
            y.T,
            free={name: x.T for name, x in free.items()},
            state={"k": k.T},
            proxy={"m": free["m"].T},
            investment=investment.T,
            law_controls=None if self.rd_effect is None else {"r": research.T},
        )
        return Sample(panel, {"productivity": omega.T})

    def _dynamics(self, key: PRNGKeyArray) -> list[Array]:
        """Productivity, log capital, investment and R&D in the kept periods."""

        def realised(log_investment: Array) -> Array:
            level = jnp.exp(log_investment)
            return jnp.where(level < self.censoring, 0.0, level)

        def advance(
            state: tuple[Array, ...], key: PRNGKeyArray
        ) -> tuple[tuple[Array, ...], list[Array]]:
            omega, k, capital, last_log, last = state
            shocks = normal(key, (2 if self.rd_effect is None else 3, self.n))
            wanted = -0.02 * k - 0.01 * last_log + omega + self.sigma_zeta * shocks[0]
            investment, research = realised(wanted), omega / 2 + shocks[-1]
            installed = (investment + last) / 2 if self.capital_law == "as_stated" else investment
            capital = (1 - _DEPRECIATION) * capital + installed
            following = self.rho_1 * omega + self.rho_2 * omega**2 + self.sigma_xi * shocks[1]
            if self.rho_3 is not None:
                following += self.rho_3 * omega**3
            if self.rd_effect is not None:
                following += self.rd_effect * research
            recorded = [omega, k, investment, research]
            return (following, log(capital), capital, wanted, investment), recorded

        keys = jax.random.split(key, self.periods + 1)
        spreads = self.initial_omega_sd, self.initial_k_sd, self.initial_investment_sd
        omega, k, last = (
            sd * z for sd, z in zip(spreads, normal(keys[0], (3, self.n)), strict=True)
        )
        start: tuple[Array, ...] = omega, k, jnp.exp(k), last, realised(last)
        _, paths = jax.lax.scan(advance, start, keys[1:])
        return [path[-self.kept_periods :] for path in paths]

    def truth(self) -> dict[str, ArrayLike]:
        loading = 1 / (1 - sum(self._static.values()))
        law = {"1": self.rho_1, "2": self.rho_2, "3": 0.0 if self.rho_3 is None else self.rho_3}
        if self.rd_effect is not None:
            law |= {"r1": self.rd_effect, "1_r1": 0.0}
        return {
            **{f"beta_{name}": beta for name, beta in self._static.items()},
            "beta_k": self.beta_k,
            "intercept": 0.0,
            "structural_rho_1": self.rho_1,
            "var_eta": self._noise**2,  # before any heteroskedasticity
            "alpha_omega": loading,
            "alpha_k": self.beta_k * loading,
            **{f"rho_{term}": rho for term, rho in law.items()},
            **{f"phi_{term}": rho * loading for term, rho in law.items()},
        }
