"""Rejection sampling without a loop for each draw."""

import math
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, PRNGKeyArray

from mcsim.numerics.random.basic import random_bits, unit_interval

# (key, size, *parameters) -> candidates, and which of them are accepted
Proposal = Callable[..., tuple[Array, Array]]


def open_uniforms(key: PRNGKeyArray, rows: int, size: int) -> Array:
    """Uniform draws that are neither 0 nor 1."""
    draws = unit_interval(random_bits(key, rows * size)) + 2.0**-53
    return lax.optimization_barrier(draws).reshape(rows, size)


def by_rejection(
    propose: Proposal, key: PRNGKeyArray, size: int, parameters: Sequence[Array], rejected: float
) -> Array:
    """Accepted candidates. `rejected` bounds the share that is not accepted.

    After the first round, those that failed are gathered into a short array and tried again
    there. Trying again everywhere would take several whole rounds.
    """
    spare = min(size, math.ceil(rejected * size + 3 * math.sqrt(rejected * size)) + 2)

    def try_again(state: Any) -> Any:
        key, draws, accepted, own = state
        key, subkey = jax.random.split(key)
        candidates, good = propose(subkey, spare, *own)
        return key, jnp.where(accepted, draws, candidates), accepted | good, own

    def mend(state: Any) -> Any:
        key, draws, accepted = state
        ranks = jnp.cumsum(~accepted, dtype=jnp.int32) - 1
        mended = ~accepted & (ranks < spare)
        own = parameters
        if any(each.ndim for each in parameters):
            targets = jnp.where(mended, ranks, spare)
            places = (
                jnp.zeros(spare, jnp.int32).at[targets].set(lax.iota(jnp.int32, size), mode="drop")
            )
            own = [each[places] if each.ndim else each for each in parameters]
        start = key, jnp.zeros(spare), jnp.arange(spare) > ranks[-1], own
        key, new, _, _ = lax.while_loop(lambda state: ~state[2].all(), try_again, start)
        new = new.at[jnp.clip(ranks, 0, spare - 1)].get(mode="promise_in_bounds")
        return key, jnp.where(mended, new, draws), accepted | mended

    first_key, key = jax.random.split(key)
    if size == 0:
        return jnp.zeros(0)
    start = key, *propose(first_key, size, *parameters)
    draws: Array = lax.while_loop(lambda state: ~state[2].all(), mend, start)[1]
    return draws
