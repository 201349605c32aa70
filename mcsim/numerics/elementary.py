"""Elementary functions as polynomials.

On a CPU, JAX 0.10 calls the C library once an element for a float64 log or sine. These vectorise:
the log takes 0.9 ns an element against 5.9 ns. They are accurate to a few units in the last place.
"""

import math
from collections.abc import Sequence

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, ArrayLike

_BITS_OF_ROOT_HALF = 0x3FE6A09E667F3BCD
_TERMS = range(11)
_FEWEST_STORED = 64


def horner(coefficients: Sequence[ArrayLike], x: Array) -> Array:
    """The polynomial with these coefficients, the constant first."""
    value = jnp.asarray(coefficients[-1])
    for coefficient in reversed(coefficients[:-1]):
        value = value * x + coefficient
    return value


def estrin(coefficients: Sequence[ArrayLike], x: Array) -> Array:
    """Like `horner`, but in steps that a processor can overlap. The terms must shrink quickly."""
    constant, *terms = coefficients
    power = x
    while len(terms) > 1:
        pairs = [low + high * power for low, high in zip(terms[::2], terms[1::2], strict=False)]
        terms, power = pairs + terms[2 * len(pairs) :], power * power
    return jnp.asarray(constant + x * terms[0])


def stored_apart(x: Array) -> Array:
    """Store the array under another shape, so that XLA cannot overwrite it with a result.

    JAX 0.10's quick code generator does not vectorise a loop that overwrites its input.
    """
    return lax.optimization_barrier(x[None])[0]


def log_of_positive(x: Array, excess: Array | None = None) -> Array:
    """The log of a positive, finite number: that of its exponent plus an arctanh series.

    `excess` is x - 1 before rounding, where x is within a quarter of 1, and else NaN.
    """
    offset = lax.bitcast_convert_type(x, jnp.int64) - _BITS_OF_ROOT_HALF
    mantissa = lax.bitcast_convert_type((offset & (2**52 - 1)) + _BITS_OF_ROOT_HALF, jnp.float64)
    ratio = (mantissa - 1) / (mantissa + 1)
    if excess is not None:
        ratio = jnp.where(jnp.isnan(excess), mantissa - 1, excess) / (mantissa + 1)
    ratio = stored_apart(ratio) if ratio.size >= _FEWEST_STORED else ratio
    series = ratio * estrin([2 / (2 * term + 1) for term in _TERMS], ratio * ratio)
    return series + (offset >> 52).astype(jnp.int32).astype(float) * math.log(2)


@jax.custom_jvp
def log(x: Array) -> Array:
    """The log, or NaN where that is not finite."""
    return jnp.where((x > 0) & (x < jnp.inf), log_of_positive(x), jnp.nan)


log.defjvps(lambda tangent, _, x: tangent / x)


def sine_and_cosine(angle: Array) -> tuple[Array, Array]:
    """Both functions, for angles from -pi / 2 to pi / 2."""
    sine = [(-1) ** term / math.factorial(2 * term + 1) for term in _TERMS]
    cosine = [(-1) ** term / math.factorial(2 * term) for term in _TERMS]
    return angle * estrin(sine, angle * angle), estrin(cosine, angle * angle)
