"""Li's model, on a panel with few firms for each term of its series."""

import jax
from jaxtyping import ArrayLike, PRNGKeyArray

from mcsim.designs._stress._shocks import present, skewed
from mcsim.model import Design, Panel
from mcsim.model.settings.coercion import Count
from mcsim.numerics.random.basic import normal, uniform


class FewFirms(Design):
    """Two traits, each a fixed effect plus a shock, move the coefficients and one input each.

    Attributes:
        skew: Whether the traits are skewed.
        price_effect: The range of each price's effect on its input, to either side.
    """

    n: Count = 300
    periods: Count = 4
    skew: bool = False
    price_effect: float = 1.0
    missing: float = 0.25

    def simulate(self, key: PRNGKeyArray) -> Panel:
        keys, shape = jax.random.split(key, 4), (self.n, self.periods)
        parts = 0.4 * (skewed if self.skew else normal)(keys[0], (2, self.n, 1 + self.periods))
        a, b = parts[..., :1] + parts[..., 1:]
        w, r = self.price_effect * (2 * uniform(keys[1], (2, *shape)) - 1)
        l, k = a - w + 0.2 * r, b - r
        y = 0.5 * a + 0.3 * b + (0.6 + 0.15 * a) * l + (0.3 + 0.075 * (a + b)) * k
        return Panel(
            y + 0.2 * normal(keys[2], shape),
            free={"l": l},
            state={"k": k},
            instruments={"w": w, "r": r},
            observed=present(keys[3], shape, self.missing),
        )

    def truth(self) -> dict[str, ArrayLike]:
        return {"beta_l": 0.6, "beta_k": 0.3}
