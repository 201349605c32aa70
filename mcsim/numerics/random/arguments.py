"""The shapes and parameters of samplers, checked as far as they are known while tracing."""

import operator
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike

Shape = int | Sequence[int] | None


def as_shape(shape: Shape, *parameters: ArrayLike) -> tuple[int, ...]:
    """The shape that was asked for, or else that of the parameters."""
    common = jnp.broadcast_shapes(*map(jnp.shape, parameters))
    if shape is None:
        return common
    try:
        wanted = tuple(map(operator.index, shape if np.ndim(shape) else [shape]))  # type: ignore[arg-type]
    except TypeError:
        raise ValueError(f"the shape must be Python integers, not {shape!r}") from None
    if jnp.broadcast_shapes(wanted, common) != wanted:
        raise ValueError(f"parameters of shape {common} do not fit draws of shape {wanted}")
    return wanted


def parameter(name: str, value: Any, holds: Callable[[Any], Any], wording: str) -> Any:
    """A parameter as an array. A traced one cannot be refused yet, so it is marked."""
    if isinstance(value, tuple) and all(isinstance(each, int) for each in value):
        raise ValueError(f"{name} is {value}, which looks like a shape. The shape comes last")
    if any(isinstance(each, jax.core.Tracer) for each in jax.tree.leaves(value)):
        value = jnp.asarray(value, float)
        return marked_as_possible(value, holds(jax.lax.stop_gradient(value)))
    if np.ma.is_masked(value):
        raise ValueError(f"{name} has masked entries")
    known = np.asarray(value, float)
    if not np.all(holds(known)):
        raise ValueError(
            f"{name} must be {wording}, but it is {np.array2string(known, threshold=6)}"
        )
    return known


@jax.jit
def marked_as_possible(value: Array, is_possible: Array) -> Array:
    """NaN where a value is impossible. The engine looks for this call to fail the sample or fit."""
    return jnp.where(is_possible, value, jnp.nan)


def is_covariance(matrices: Any) -> Any:
    """Whether matrices are symmetric and positive semi-definite, to rounding and in any units."""
    xp: Any = np if isinstance(matrices, np.ndarray) else jnp
    if matrices.ndim < 2 or matrices.shape[-1] != matrices.shape[-2]:
        return False
    variances = xp.diagonal(matrices, axis1=-2, axis2=-1)
    scale = xp.sqrt(xp.where(variances != 0, abs(variances), 1.0))
    correlations = xp.nan_to_num(matrices / scale[..., None] / scale[..., None, :], nan=-2.0)
    symmetric = xp.allclose(correlations, correlations.mT)
    return symmetric & (xp.linalg.eigvalsh(correlations) > -1e-8).all()


def positive(name: str, value: Any) -> Any:
    """A parameter above zero, and finite."""
    return parameter(name, value, lambda x: (x > 0) & (x < np.inf), "above 0 and finite")


def flat(parameter: ArrayLike, shape: tuple[int, ...]) -> Array:
    """One float, or one for each draw."""
    values = jnp.asarray(parameter, float)
    return values.reshape(()) if values.size == 1 else jnp.broadcast_to(values, shape).ravel()
