"""Elasticities and curvature of a production function, from its inverse u = Phi(x, y)."""

from collections.abc import Callable, Sequence

import jax
import jax.numpy as jnp
from jaxtyping import Array

from mcsim.estimators._panel import Column, elasticity_names

Inverse = Callable[[Sequence[Column]], Column]  # of the inputs, then output

_RATIOS = ("sigma", "technical_bias")


def technology(inverse: Inverse, names: Sequence[str], at: Sequence[Column]) -> dict[str, Column]:
    """f_<input>, f_u and rts by the implicit function theorem. For two inputs, also:

    sigma: Hicks's elasticity of substitution (equation 25).
    technical_bias: the derivative in u of the log ratio of the last input's marginal product to the
        first's (definition 8). With labour and capital, it is positive if u favours capital.
    """
    one, zero = jnp.ones_like(at[0]), jnp.zeros_like(at[0])

    def along(function: Callable[..., Array], point: Sequence[Column], axis: int) -> Array:
        tangent = [one if index == axis else zero for index in range(len(point))]
        return jax.jvp(function, (list(point),), (tangent,))[1]

    def slopes(point: Sequence[Column]) -> list[Column]:
        f_u = 1 / along(inverse, point, len(names))
        return [*(-along(inverse, point, axis) * f_u for axis in range(len(names))), f_u]

    first, derivative = jax.linearize(slopes, list(at))
    # An input may be called u too.
    objects = {
        f"f_{name}{'_input' * (name == 'u')}": f for name, f in zip(names, first, strict=False)
    }
    objects |= {"f_u": first[-1], "rts": sum(first[:-1])}
    if len(names) != 2:
        return objects
    # Along each of these directions output moves so that u, or else x, stays fixed.
    f_a, f_b, f_u = first
    (f_aa, f_ab, _), (_, f_bb, _) = derivative([one, zero, f_a]), derivative([zero, one, f_b])
    f_au, f_bu, _ = derivative([zero, zero, f_u])
    scale = f_a * f_b * (f_a + f_b)
    sigma = scale / (scale + 2 * f_a * f_b * f_ab - f_a**2 * f_bb - f_b**2 * f_aa)
    return objects | {"sigma": sigma, "technical_bias": f_bu / f_b - f_au / f_a}


def admissible(objects: dict[str, Column], observed: Array) -> Array:
    """The paper's regular rows: all is finite, and the slopes and sigma are positive."""
    for name, values in objects.items():
        observed &= jnp.isfinite(values) & ((values > 0) | (name == "technical_bias"))
    return observed


def parameter_names(inputs: Sequence[str]) -> list[str]:
    """The names of the averages."""
    return [*elasticity_names(inputs), "rts", *(_RATIOS if len(inputs) == 2 else ())]


def averages(objects: dict[str, Column], observed: Array) -> tuple[Array, Array]:
    """The average of each object but f_u, and each firm's part of its sampling error.

    Elasticities are averaged over all rows; the two ratios only over the admissible ones.
    """
    regular, means, parts = admissible(objects, observed), [], []
    for name in (name for name in objects if name != "f_u"):
        kept = regular if name in _RATIOS else observed
        values = jnp.where(kept, objects[name], 0.0)
        means.append(values.sum() / kept.sum())
        parts.append((values - kept * means[-1]).sum(axis=0) / kept.sum())
    return jnp.stack(means), jnp.stack(parts)
