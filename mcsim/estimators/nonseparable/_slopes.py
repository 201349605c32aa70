"""The log of the slope of h, where a polynomial cannot follow the innovation's tail.

If the innovation is skewed, the best polynomial turns down at the few largest values. The plain log
would forbid that, so those rows would decide the estimate, and its errors would be too small.
Below a floor the log therefore goes on as a parabola, as in Owen's empirical likelihood. The floor
is far below any slope that a symmetric innovation gives.
"""

import jax.numpy as jnp
from jaxtyping import Array

from mcsim.numerics.elementary import log

FLOOR = 0.2  # as a share of the slope of a linear h (our choice)


def soft_log(slope: Array, floor: Array) -> Array:
    """The log above the floor. It has two continuous derivatives everywhere."""
    shortfall = jnp.where(slope < floor, slope / floor - 1, 0.0)
    return log(jnp.where(slope < floor, floor, slope)) + shortfall - shortfall**2 / 2
