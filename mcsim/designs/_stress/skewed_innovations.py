"""Ackerberg, Hahn and Pan's model, whose innovations may have any law."""

from typing import Literal

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, PRNGKeyArray

from mcsim.designs._stress._shocks import present, skewed
from mcsim.model import Design, Panel, Sample
from mcsim.model.settings.coercion import Count
from mcsim.numerics.random.basic import normal

_BURN_IN, _RHO, _SIGMA = 20, 0.75, 0.2


class SkewedInnovations(Design):
    """y = 0.55 l + 0.35 k + (omega + drift) (1 + tilt (k - l)), with inputs chosen a period ahead.

    Attributes:
        law: The innovations' law. `setbacks` are normal, but for a fall in a tenth of the years.
        growth: The drift's rise in a period. Its mean is zero.
    """

    n: Count = 5000
    periods: Count = 6
    law: Literal["exponential", "setbacks", "normal"] = "exponential"
    tilt: float = 0.15
    growth: float = 0.0
    missing: float = 0.17

    def _innovations(self, key: PRNGKeyArray, shape: tuple[int, ...]) -> Array:
        if self.law == "exponential":
            return skewed(key, shape, stages=1)
        usual, other = normal(key, (2, *shape))
        if self.law == "normal":
            return usual
        falls = other < jax.scipy.special.ndtri(0.1)
        return (usual - 4 * (falls - 0.1)) / (1 + 16 * 0.09) ** 0.5

    def simulate(self, key: PRNGKeyArray) -> Sample:
        keys, steps = jax.random.split(key, 3), _BURN_IN + self.periods

        def advance(state: tuple[Array, ...], shocks: tuple[Array, Array]) -> tuple[tuple, tuple]:
            (omega, l, k), (innovation, costs) = state, shocks
            l, k = 0.6 * l + 0.5 * omega + 0.25 * costs[0], 0.85 * k + 0.3 * omega + 0.25 * costs[1]
            state = _RHO * omega + _SIGMA * innovation, l, k
            return state, state

        shocks = self._innovations(keys[0], (steps, self.n)), normal(keys[1], (steps, 2, self.n))
        paths = jax.lax.scan(advance, (jnp.zeros(self.n),) * 3, shocks)[1]
        omega, l, k = (path[_BURN_IN:].T for path in paths)
        drift = self.growth * (jnp.arange(self.periods) - (self.periods - 1) / 2)
        y = 0.55 * l + 0.35 * k + (omega + drift) * (1 + self.tilt * (k - l))
        observed = present(keys[2], y.shape, self.missing)
        return Sample(Panel(y, free={"l": l}, state={"k": k}, observed=observed))

    def truth(self) -> dict[str, ArrayLike]:
        spread = jnp.abs(self.tilt) * _SIGMA / (1 - _RHO**2) ** 0.5
        places = ("mean", "median", "actual")
        spreads = {f"sd_{name}_at_{place}": spread for name in "lk" for place in places}
        return {"beta_l": 0.55, "beta_k": 0.35, **spreads}
