"""Uniform and normal draws, and the random bits that all our samplers start from.

The bits are JAX's own Threefry stream, with the rounds unrolled so that they fuse. Normals are
Box-Muller pairs on 52-bit uniforms.
"""

import math
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.extend.random import threefry2x32_p
from jaxtyping import Array, PRNGKeyArray

from mcsim.numerics.elementary import log_of_positive, sine_and_cosine, stored_apart
from mcsim.numerics.random.arguments import Shape, as_shape

_ROTATIONS = ((13, 15, 26, 6), (17, 29, 16, 24))
_KEY_PARITY = np.uint32(0x1BD11BDA)
_SHORTEST_PAIRED = 32
_BITS_OF_ONE = np.uint64(0x3FF0000000000000)


def random_bits(key: PRNGKeyArray, size: int) -> Array:
    """The same as `jax.random.bits(key, (size,), uint64)`."""
    words = jax.random.key_data(key)
    if words.ndim != 1:
        raise ValueError(f"a sampler takes one key, not {words.shape[:-1]} of them. Use jax.vmap")
    counter, (first, second) = lax.iota(jnp.uint64, size), words[:2]
    inputs = first, second, (counter >> 32).astype(jnp.uint32), counter.astype(jnp.uint32)
    if size < _SHORTEST_PAIRED:
        return threefry(*inputs)
    # The pairs double the work of a GPU, where JAX's own rounds are unrolled anyway.
    bits: Array = lax.platform_dependent(*inputs, cpu=threefry, default=_by_jax)
    return bits


def _by_jax(*words: Array) -> Array:
    high, low = threefry2x32_p.bind(*jnp.broadcast_arrays(*words))
    return (high.astype(jnp.uint64) << 32) | low.astype(jnp.uint64)


def threefry(first: Array, second: Array, high: Array, low: Array) -> Array:
    """The 64 bits that Threefry-2x32 (Salmon et al. 2011) makes of a key and a counter."""
    words = first, second, high, low
    shape = jnp.broadcast_shapes(*map(jnp.shape, words))
    if math.prod(shape[-1:]) < _SHORTEST_PAIRED:
        high, low = _rounds(*words)
        return (high.astype(jnp.uint64) << 32) | low.astype(jnp.uint64)
    # A loop is vectorised for the widest type that it stores. Storing halves doubles its lanes.
    pairs = (*shape, 2)
    high, low = _rounds(*(jnp.broadcast_to(jnp.asarray(x)[..., None], pairs) for x in words))
    halves = lax.select(lax.broadcasted_iota(jnp.uint32, pairs, len(shape)) == 0, low, high)
    return lax.bitcast_convert_type(lax.optimization_barrier(halves), jnp.uint64)


def _rounds(first: Array, second: Array, high: Array, low: Array) -> tuple[Array, Array]:
    schedule = (first, second, first ^ second ^ _KEY_PARITY)
    high, low = jnp.broadcast_arrays(high + first, low + second)
    for block in range(5):
        for rotation in _ROTATIONS[block % 2]:
            # These trace several times as fast as the operators.
            high = lax.add(high, low)
            left = lax.shift_left(low, np.uint32(rotation))
            right = lax.shift_right_logical(low, np.uint32(32 - rotation))
            low = lax.bitwise_xor(lax.bitwise_or(left, right), high)
        high = high + schedule[(block + 1) % 3]
        low = low + (schedule[(block + 2) % 3] + np.uint32(block + 1))
    return high, low


def unit_interval(bits: Array) -> Array:
    """The first 52 bits as a number in [0, 1)."""
    return lax.bitcast_convert_type((bits >> 12) | _BITS_OF_ONE, jnp.float64) - 1


def uniform(key: PRNGKeyArray, shape: Shape = ()) -> Array:
    """Uniform draws on [0, 1)."""
    return _uniform(key, as_shape(shape))


# The jit only shares one trace between calls; the engine's program inlines it.
@partial(jax.jit, static_argnums=1)
def _uniform(key: PRNGKeyArray, shape: tuple[int, ...]) -> Array:
    draws = unit_interval(random_bits(key, math.prod(shape)))
    return lax.optimization_barrier(draws).reshape(shape)


def normal(key: PRNGKeyArray, shape: Shape = ()) -> Array:
    """Standard normal draws. Unlike `jax.random.normal`'s, they differ for each total size."""
    return _normal(key, as_shape(shape))


@partial(jax.jit, static_argnums=1)
def _normal(key: PRNGKeyArray, shape: tuple[int, ...]) -> Array:
    size = math.prod(shape)
    pairs = (size + 1) // 2
    bits = random_bits(key, 2 * pairs)
    radius = jnp.sqrt(-2 * log_of_positive(1 - unit_interval(bits[:pairs])))
    # A spare bit picks the half of the circle, so that the angle stays in the series' range.
    radius = stored_apart(jnp.where(bits[pairs:] & 1, radius, -radius))
    sine, cosine = sine_and_cosine((unit_interval(bits[pairs:]) - 0.5) * math.pi)
    # The barriers stop XLA from redoing the whole draw in each use of it.
    halves = lax.optimization_barrier((radius * sine, radius * cosine))
    return lax.optimization_barrier(jnp.concatenate(halves))[:size].reshape(shape)
