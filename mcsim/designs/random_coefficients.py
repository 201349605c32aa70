"""Li, appendix C. This is a reconstruction: our copy of the paper has lost its formulas.

    y = omega + b_k k + b_l l,   omega = log(1 + A + e / 2),   b_k = b_l = (A + e) / 10

The paper gives the structure: a fixed effect A and a shock e, both uniform; two departments that
each maximise profit on their own noisy signal of e; and input prices as instruments. Every
functional form and constant is our choice.
"""

import math
from typing import Literal

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, PRNGKeyArray

from mcsim.model import Design, Panel, Sample
from mcsim.model.settings.coercion import Count, NonNegative
from mcsim.numerics.random.basic import uniform

_HIGHEST_LOG_PRICE = {"base": math.log(3), "strong": math.log(2)}


def _technology(fixed: ArrayLike, shock: ArrayLike) -> tuple[Array, Array]:
    """The intercept and the common elasticity."""
    return jnp.log1p(fixed + shock / 2), jnp.asarray(fixed + shock) / 10


class RandomCoefficients(Design):
    """A panel whose elasticities vary with an unobserved effect and shock (a reconstruction).

    Attributes:
        variant: `base` is closest to the paper's tables. `strong` narrows the prices, so that
            each input rises with its signal everywhere.
        n: The number of firms.
        signal_noise: Each signal is within this distance of the shock.
        output_shock: The half-width of a uniform shock to output after inputs are chosen.
        elasticity_shock: The same for each elasticity.
    """

    variant: Literal["base", "strong"] = "base"
    n: Count = 1000
    periods: Count = 2
    signal_noise: NonNegative = 0.05
    output_shock: NonNegative = 0.0
    elasticity_shock: NonNegative = 0.0

    def check(self) -> None:
        if self.signal_noise >= 1:
            raise ValueError("signal_noise must be below 1, for profit to have a maximum.")

    def simulate(self, key: PRNGKeyArray) -> Sample:
        firm_key, period_key = jax.random.split(key)
        fixed = 1 + uniform(firm_key, (self.n,))
        draws = uniform(period_key, (8, self.periods, self.n))
        shock, (rent, wage), noise = (
            1 + draws[0],
            _HIGHEST_LOG_PRICE[self.variant] * draws[1:3],
            2 * draws[3:] - 1,
        )

        def choose(signal_error: Array, own_price: Array, other_price: Array) -> Array:
            intercept, b = _technology(fixed, shock + self.signal_noise * signal_error)
            return (intercept + jnp.log(b) - (1 - b) * own_price - b * other_price) / (1 - 2 * b)

        k, l = choose(noise[0], rent, wage), choose(noise[1], wage, rent)
        intercept, b = _technology(fixed, shock)
        y = intercept + self.output_shock * noise[2]
        y += (b + self.elasticity_shock * noise[3]) * k + (b + self.elasticity_shock * noise[4]) * l
        panel = Panel(
            y.T, free={"l": l.T}, state={"k": k.T}, instruments={"r": rent.T, "w": wage.T}
        )
        return Sample(panel, {"intercept": intercept.T, "beta_l": b.T, "beta_k": b.T})

    def truth(self) -> dict[str, ArrayLike]:
        nodes, weights = np.polynomial.legendre.leggauss(20)
        intercept, b = _technology(1.5 + nodes[:, None] / 2, 1.5 + nodes / 2)
        average = {"intercept": intercept, "beta_l": b, "beta_k": b}
        return {name: weights @ values @ weights / 4 for name, values in average.items()}
