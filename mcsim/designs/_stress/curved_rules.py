"""Bang, Gao, Postlewaite and Sieg's model, where inputs rise with productivity along curves."""

from typing import Literal

import jax
import jax.numpy as jnp
from jaxtyping import ArrayLike, PRNGKeyArray

from mcsim.designs._stress._shocks import skewed
from mcsim.model import CrossSection, Design
from mcsim.model.settings.coercion import Count
from mcsim.numerics.random.basic import normal, uniform


class CurvedRules(Design):
    """One productivity moves both inputs, and a fifth of the firms report both.

    Attributes:
        rules: With `floor`, the second input levels off as productivity falls. With `bent`,
            productivity is skewed, and the first input is convex in it and the second concave.
        input_error: The spread of a shock to the second input alone, which the model rules out.
    """

    markets: Count = 200
    firms: Count = 25
    rules: Literal["floor", "bent", "linear"] = "floor"
    input_error: float = 0.0

    def simulate(self, key: PRNGKeyArray) -> CrossSection:
        keys, shape = jax.random.split(key, 4), (self.markets, self.firms)
        wages = 0.25 * normal(keys[0], (2, self.markets, 1))
        shock, noise, error = normal(keys[1], (3, *shape))
        u = 0.4 * (skewed(keys[2], shape) if self.rules == "bent" else shock)
        first, second = 1.5 * u, 1.5 * u
        if self.rules == "floor":
            second = jnp.log((1 + jnp.exp(3 * u)) / 2)
        if self.rules == "bent":
            first, second = 2 * jnp.expm1(0.7 * u), -2 * jnp.expm1(-0.7 * u)
        x1, x2 = first - wages[0], second - wages[1] + self.input_error * error
        kind, both = uniform(keys[3], (2, *shape))
        reports_first, reports_both = kind < 0.5, both < 0.2
        return CrossSection(
            0.45 * x1 + 0.2 * x2 + u + 0.1 * noise,
            inputs={
                "x1": jnp.where(reports_first | reports_both, x1, jnp.nan),
                "x2": jnp.where(~reports_first | reports_both, x2, jnp.nan),
            },
            wages={"w1": wages[0], "w2": wages[1]},
        )

    def truth(self) -> dict[str, ArrayLike]:
        return {"alpha_1": 0.45, "alpha_2": 0.2}
