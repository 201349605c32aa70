"""How a fit inside `cluster_bootstrap` tells copies of a row from the row's weight.

Two copies of a cluster give the same coefficients as one of twice the weight, but add half as much
to a sandwich. The bootstrap hands over plain weights, which its statistic may slice, or multiply by
its own. So the sample runs beside its resamples on a named axis of `vmap`, and a fit finds its
copies by dividing its weights by those that it has in the sample.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jaxtyping import Array, Int

_AXIS = "the sample and its resamples by cluster"


def beside_the_sample(statistic: Callable[[Array], Array]) -> Callable[[Array], Array]:
    """`jax.vmap(statistic)` over rows of weights, with the sample's own weights as a hidden row."""
    mapped = jax.vmap(statistic, axis_name=_AXIS)
    return lambda weights: mapped(jnp.vstack([jnp.ones(weights.shape[1]), weights]))[1:]


def resampling() -> bool:
    """Whether the caller is being traced inside `cluster_bootstrap`."""
    try:
        jax.lax.axis_size(_AXIS)
    except NameError:
        return False
    return True


def in_the_sample(value: Array) -> Array:
    """What the value is in the sample itself."""
    return jax.lax.all_gather(value, _AXIS)[0] if resampling() else value


def count_copies(weight: Array) -> Int[Array, "..."]:
    """How many times each row or cluster was drawn. Outside the bootstrap, that is once."""
    if not resampling():
        return jnp.ones(weight.shape, int)
    own = in_the_sample(weight)
    # The ratio is only near a whole number where the statistic estimates weights of its own.
    times = jnp.where(weight > 0, jnp.maximum(jnp.round(weight / own), 1), 0)
    return jnp.where(own > 0, times, 1).astype(int)
