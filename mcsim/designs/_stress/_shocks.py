"""What these designs share: skewed shocks, and rows that are missing at random."""

import jax
from jaxtyping import Array, PRNGKeyArray

from mcsim.numerics.elementary import log
from mcsim.numerics.random.basic import uniform


def skewed(key: PRNGKeyArray, shape: tuple[int, ...], stages: int = 4) -> Array:
    """A standardised sum of exponentials. Its skewness is 2 / sqrt(stages)."""
    exponentials = -log(1 - uniform(key, (stages, *shape)))
    return (exponentials.sum(axis=0) - stages) / stages**0.5


def present(key: PRNGKeyArray, shape: tuple[int, ...], missing: float) -> Array:
    """The rows that a panel has."""
    return jax.random.uniform(key, shape) >= missing
