"""Elasticities and curvature of a production function, from its inverse u = Phi(x, y)."""

from collections.abc import Callable, Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array
from scipy import special

from mcsim.estimators._panel import Column, elasticity_names
from mcsim.numerics import bases
from mcsim.numerics.linalg import combine, cross, join
from mcsim.numerics.strength import WEAK

Inverse = Callable[[Sequence[Column]], Column]  # of the inputs, then output

_RATIOS = ("sigma", "technical_bias")


def slope_name(name: str) -> str:
    """The name of an input's elasticity by row. `f_u` is taken by the slope in productivity."""
    return "f_u_input" if name == "u" else f"f_{name}"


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
    objects = dict(zip(map(slope_name, names), first, strict=False))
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


def hicks_neutral(inputs: int, degree: int) -> np.ndarray:
    """The exponents of a polynomial that leaves output out."""
    return np.pad(bases.exponents(inputs, degree, lowest=1), ((0, 0), (0, 1)))


class PolynomialInverse:
    """The technology of Phi = y + a polynomial in (inputs, y), and its averages.

    Args:
        powers: The exponents of the polynomial's terms.
        scaled: The inputs and output, each less an origin and over its scale.
        scale: Those scales.
    """

    def __init__(
        self,
        names: Sequence[str],
        powers: np.ndarray,
        scaled: Sequence[Column],
        scale: Array,
        observed: Array,
    ) -> None:
        self._names, self._observed = names, observed
        self._orders = bases.exponents(len(scaled), 2 if len(names) == 2 else 1, lowest=1)
        full = bases.exponents(len(scaled), int(powers.sum(axis=1).max()) - 1)
        units = jnp.prod(scale**self._orders, axis=1) * special.factorial(self._orders).prod(axis=1)
        self._to_taylor = bases.differentiated(powers, self._orders, full) / units[:, None, None]
        self._monomials = bases.monomials(scaled, full)

    def _summarize(
        self, taylor: Sequence[Array]
    ) -> tuple[list[Array], tuple[Array, dict[str, Column]]]:
        # Phi's expansion around each row has Phi's derivatives, and is far cheaper to
        # differentiate.
        def inverse(step: Sequence[Column]) -> Column:
            return step[-1] + bases.evaluate(taylor, step, self._orders)

        origin = [jnp.zeros(self._observed.shape)] * (len(self._names) + 1)
        objects = technology(inverse, self._names, origin)
        means, sampling = _averages(objects, self._observed)
        return means, (sampling, objects)

    def at(self, coefficients: Array, influence: Array) -> tuple[Array, Array, dict[str, Column]]:
        """The averages, each firm's part of their error, and the objects by row."""
        taylor = list(combine(coefficients @ self._to_taylor, self._monomials))
        means, (sampling, objects) = self._summarize(taylor)
        # One average at a time, since most depend on few of the derivatives.
        by_row = (
            jax.grad(lambda taylor, index=index: self._summarize(taylor)[0][index])(taylor)
            for index in range(len(means))
        )
        products = jnp.stack(
            [cross(join(*(x[None] for x in each)), self._monomials) for each in by_row], axis=1
        )
        jacobian = jnp.einsum("oam,otm->at", products, self._to_taylor)
        return jnp.stack(means), sampling + jacobian @ influence, objects


def admissible(objects: dict[str, Column], observed: Array) -> Array:
    """The paper's regular rows: all is finite, and the slopes and sigma are positive."""
    for name, values in objects.items():
        observed &= jnp.isfinite(values) & ((values > 0) | (name == "technical_bias"))
    return observed


def identification(influence: Array) -> dict[str, Array]:
    """The least information on an elasticity, as one over its variance, and its flag.

    The inputs are their own instruments here, so there is no F statistic. But a likelihood that is
    flat over much of the range from 0 to 1 is far from a parabola.
    """
    information = jnp.nan_to_num(1 / (influence**2).sum(axis=1)).min()
    return {"identification_strength": information, "weak_identification": information < WEAK}


def parameter_names(inputs: Sequence[str]) -> list[str]:
    """The names of the averages."""
    return [*elasticity_names(inputs), "rts", *(_RATIOS if len(inputs) == 2 else ())]


def _averages(objects: dict[str, Column], observed: Array) -> tuple[list[Array], Array]:
    """The average of each object but f_u, and each firm's part of its sampling error.

    Elasticities are averaged over all rows; the two ratios only over the admissible ones.
    """
    regular, means, parts = admissible(objects, observed), [], []
    for name in (name for name in objects if name != "f_u"):
        kept = regular if name in _RATIOS else observed
        values = jnp.where(kept, objects[name], 0.0)
        means.append(values.sum() / kept.sum())
        parts.append((values - kept * means[-1]).sum(axis=0) / kept.sum())
    return means, jnp.stack(parts)
