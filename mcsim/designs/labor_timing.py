"""The Monte Carlo of Ackerberg, Caves and Frazer (2015), from three ports of their code.

Labour is planned at t - b, before productivity is fully known, and then disturbed. Materials are
proportional to planned output. Investment solves a problem with quadratic adjustment costs, in
closed form under constant returns.
"""

import math

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, PRNGKeyArray

from mcsim.model import Design, Panel, Sample
from mcsim.model.settings.coercion import Count, Fraction, NonNegative
from mcsim.numerics.elementary import horner
from mcsim.numerics.random.basic import normal

_DISCOUNT, _DEPRECIATION = 0.95, 0.2
_HORIZON = 100
_TAIL_DEGREE = 5


class LaborTiming(Design):
    """The panel of Ackerberg, Caves and Frazer; the defaults are their first design.

    Attributes:
        n: The number of firms.
        periods, kept_periods: Those simulated, and the last ones, which make the sample.
        beta_l: The elasticity of labour. That of capital is 1 - beta_l.
        rho, sigma_omega: The persistence and stationary spread of productivity.
        rho_wage, sigma_wage: The same for the log wage.
        timing: How long before the period labour is planned, b.
        sigma_labor: The error between planned and actual labour.
        sigma_cost: The spread over firms of the log of the inverse adjustment cost.
        materials_error: The variance of the measurement error in materials, as a share of their
            pooled variance (our choice; the ports disagree on this scale).
        exact_terms: The horizons of the investment rule that are summed one by one. The others
            barely depend on today's state, and a Taylor series gives their sum.
    """

    n: Count = 1000
    periods: Count = 100
    kept_periods: Count = 10
    beta_l: Fraction = 0.6
    rho: Fraction = 0.7
    sigma_omega: NonNegative = 0.3
    rho_wage: NonNegative = 0.3
    sigma_wage: NonNegative = 0.1
    timing: NonNegative = 0.5
    sigma_labor: NonNegative = 0.0
    sigma_output: NonNegative = 0.1
    sigma_cost: NonNegative = 0.6
    materials_error: NonNegative = 0.0
    exact_terms: Count = 8

    def check(self) -> None:
        if self.timing > 1 or self.rho_wage >= 1:
            raise ValueError("timing must be at most 1, and rho_wage below 1.")
        if not self.kept_periods < self.periods:
            raise ValueError(
                "kept_periods must be below periods, since firms start without capital."
            )
        if self.sigma_labor**2 * (1 - self.beta_l**2) / 2 >= -math.log(self.beta_l):
            raise ValueError("sigma_labor is so large that capital earns nothing.")
        needed = next(
            (terms for terms in range(_HORIZON) if self._tail_error(terms) < 1e-6), _HORIZON
        )
        if self.exact_terms < needed:
            raise ValueError(f"with this persistence, exact_terms must be at least {needed}.")

    def _tail_error(self, terms: int) -> float:
        """A bound on the relative error of the Taylor series, five standard deviations out."""
        reach = self.rho ** (terms + 1) * self.sigma_omega
        reach += self.beta_l * self.rho_wage ** (terms + 1) * self.sigma_wage
        remainder = (5 * reach / (1 - self.beta_l)) ** (_TAIL_DEGREE + 1) / math.factorial(
            _TAIL_DEGREE + 1
        )
        return (_DISCOUNT * (1 - _DEPRECIATION)) ** terms * remainder

    def investment(self, omega: Array, wage: Array) -> Array:
        """The investment of a firm whose adjustment cost is 1."""
        a, share, horizons = 1 / (1 - self.beta_l), self.beta_l, np.arange(1, _HORIZON + 1)
        late = self.rho**self.timing
        uncertainty = (
            a * (1 - late**2) * self.sigma_omega**2
            + (a * late * self.sigma_omega) ** 2 * (1 - self.rho ** (2 * (horizons - self.timing)))
            + (a * share * self.sigma_wage) ** 2 * (1 - self.rho_wage ** (2.0 * horizons))
        )
        margin = share ** (a * share) * jnp.exp((share * self.sigma_labor) ** 2 / 2)
        margin -= share**a * jnp.exp(self.sigma_labor**2 / 2)
        survival = (_DISCOUNT * (1 - _DEPRECIATION)) ** (horizons - 1)
        weights = _DISCOUNT * margin * survival * jnp.exp(uncertainty / 2)
        on_omega = a * self.rho ** (1.0 * horizons)
        on_wage = -a * share * self.rho_wage ** (1.0 * horizons)

        cut, degrees = min(self.exact_terms, _HORIZON), np.arange(_TAIL_DEGREE + 1)[:, None]
        factorials = np.cumprod(np.maximum(degrees, 1), axis=0)
        series = (weights * on_omega**degrees / factorials)[:, cut:] @ (
            on_wage**degrees / factorials
        )[:, cut:].T
        total = horner(
            [horner(list(row[: len(row) - i]), wage) for i, row in enumerate(series)], omega
        )
        for h in range(cut):
            total += weights[h] * jnp.exp(on_omega[h] * omega + on_wage[h] * wage)
        return total

    def simulate(self, key: PRNGKeyArray) -> Sample:
        keys = jax.random.split(key, 4)
        omega, wage, inverse_cost = normal(keys[0], (3, self.n))
        shocks = normal(keys[1], (self.periods, 2, self.n))

        def advance(state: Array, shock: Array) -> tuple[Array, Array]:
            rho = jnp.array([[self.rho], [self.rho_wage]])
            state = rho * state + jnp.sqrt(1 - rho**2) * shock
            return state, state

        paths = jax.lax.scan(advance, jnp.stack([omega, wage]), shocks)[1]
        omega, wage = self.sigma_omega * paths[:, 0], self.sigma_wage * paths[:, 1]
        kept = np.arange(self.periods - self.kept_periods, self.periods)
        age = kept[:, None] - 1 - np.arange(self.periods)
        surviving = np.where(age >= 0, (1 - _DEPRECIATION) ** np.abs(age), 0.0)
        investment = jnp.exp(self.sigma_cost * inverse_cost) * self.investment(omega, wage)
        k = jnp.log(surviving @ investment)

        first = kept[0]
        interim, labor_error, noise = normal(keys[2], (3, *k.shape))
        known = self._when_planned(omega[first - 1 : -1], omega[first:], interim)
        omega, late = omega[first:], self.rho**self.timing
        expected = late * known + (1 - late**2) * self.sigma_omega**2 / 2
        planned = k + (jnp.log(self.beta_l) + expected - wage[first:]) / (1 - self.beta_l)
        l = planned + self.sigma_labor * labor_error
        m = self.beta_l * planned + (1 - self.beta_l) * k + omega
        y = m + self.beta_l * (l - planned) + self.sigma_output * noise
        m += jnp.sqrt(self.materials_error * m.var()) * normal(keys[3], k.shape)
        panel = Panel(
            y.T,
            free={"l": l.T},
            state={"k": k.T},
            proxy={"m": m.T},
            investment=investment[first:].T,
        )
        return Sample(panel, {"productivity": omega.T, "wage": wage[first:].T})

    def _when_planned(self, before: Array, after: Array, shock: Array) -> Array:
        """Productivity at t - b, given it at t - 1 and t. Only the kept periods need this draw."""
        early, late = self.rho ** (1 - self.timing), self.rho**self.timing
        mean = early * (1 - late**2) * before + late * (1 - early**2) * after
        variance = (1 - early**2) * (1 - late**2) / (1 - self.rho**2)
        return mean / (1 - self.rho**2) + self.sigma_omega * jnp.sqrt(variance) * shock

    def truth(self) -> dict[str, ArrayLike]:
        return {
            "intercept": 0.0,
            "beta_l": self.beta_l,
            "beta_k": 1 - self.beta_l,
            "rho_1": self.rho,
        }
