"""Functions of float64 for which XLA calls the C library once an element."""

import math
from collections.abc import Callable, Sequence
from typing import Any

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from mcsim.engine.compiled.cpu import kernels
from mcsim.engine.compiled.cpu.erf_inv_coefficients import COEFFICIENTS, LARGEST_W, SHIFT
from mcsim.numerics.elementary import horner, log_of_positive

# Below these, a polynomial only costs time to compile, and a call into NumPy more than it saves.
_FEWEST_FOR_A_POLYNOMIAL = 64
_FEWEST_FOR_NUMPY = 2048
_ERF_SERIES = [
    2 / math.sqrt(math.pi) * (-1) ** n / (math.factorial(n) * (2 * n + 1)) for n in range(19)
]


def _suits(x: Array, fewest: int = _FEWEST_FOR_A_POLYNOMIAL) -> bool:
    return bool(x.dtype == jnp.float64 and x.size >= fewest)


def _polynomial(coefficients: Sequence[float], x: Array) -> Array:
    """In four chains, which a processor can work on at once."""
    square = x * x
    parts = [horner(coefficients[start::4], square * square) for start in range(4)]
    return (parts[0] + x * parts[1]) + square * (parts[2] + x * parts[3])


def _with_limits(x: Array, logarithm: Array) -> Array:
    limit = jnp.where(x == 0, -jnp.inf, jnp.where(x > 0, jnp.inf, jnp.nan))
    return jnp.where((x > 0) & (x < jnp.inf), logarithm, limit)


def log(x: Array) -> Array | None:
    """The natural logarithm."""
    return _with_limits(x, log_of_positive(x)) if _suits(x) else None


def log1p(x: Array) -> Array | None:
    """The log of the rounded sum, and a correction for what the rounding has lost."""
    if not _suits(x):
        return None
    total = 1 + x
    small = jnp.abs(x) < 0.25
    # XLA would simplify (1 + x) - 1, so near zero use the series itself.
    result = log_of_positive(total, jnp.where(small, x, jnp.nan))
    return jnp.where(jnp.abs(x) < 2.0**-60, x, _with_limits(total, result))


def erf(x: Array) -> Array | None:
    """Its series near zero, and else from XLA's erfc, which is fast."""
    if not _suits(x):
        return None
    tail = jnp.copysign(1 - lax.erfc(jnp.abs(x)), x)
    return jnp.where(jnp.abs(x) < 1, x * horner(_ERF_SERIES, x * x), tail)


def erf_inv(x: Array) -> Array | None:
    """One polynomial, where XLA has three. `jax.random.normal` spends most of its time here."""
    return _erf_inv(x, lambda x: (1 - x) * (1 + x)) if _suits(x) else None


def erf_inv_of_rounded_square(x: Array) -> Array | None:
    """The same for an XLA that rounds x^2, which shows in the far tails."""
    # The minimum keeps the product from being fused with the subtraction.
    return _erf_inv(x, lambda x: 1 - jnp.minimum(x * x, 1)) if _suits(x) else None


def _erf_inv(x: Array, complement: Callable[[Array], Array]) -> Array:
    shape, x = x.shape, x.ravel()  # a short last axis would not vectorise
    high, low = 1 / SHIFT, 1 / (SHIFT + LARGEST_W)
    w = -log_of_positive(complement(x))
    position = 2 / (high - low) / (w + SHIFT) - (high + low) / (high - low)
    value = x * (math.sqrt(math.pi) / 2 + w * _polynomial(COEFFICIENTS, position))
    limit = jnp.where(jnp.abs(x) == 1, x * jnp.inf, jnp.nan)
    return lax.optimization_barrier(jnp.where(jnp.abs(x) < 1, value, limit)).reshape(shape)


def power(x: Array, y: Array) -> Array | None:
    """A float to the power of a float."""
    larger = max(x, y, key=jnp.size)
    if not _suits(larger, _FEWEST_FOR_NUMPY) or x.dtype != y.dtype:
        return None
    return kernels.call("pow", jnp.broadcast_arrays(x, y)[0], x, y)


def _from_numpy(name: str) -> Callable[[Array], Array | None]:
    return lambda x: kernels.call(name, x, x) if _suits(x, _FEWEST_FOR_NUMPY) else None


RULES: dict[str, Callable[..., Any]] = {
    "erf": erf,
    "erf_inv": erf_inv,
    "pow": power,
    "tan": _from_numpy("tan"),
    "cbrt": _from_numpy("cbrt"),
}
BEFORE_JAX_0_12: dict[str, Callable[..., Any]] = {
    "log": log,
    "log1p": log1p,
    "erf_inv": erf_inv_of_rounded_square,
}
