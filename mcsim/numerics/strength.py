"""How strongly instruments identify each parameter, given that they must identify the others too.

It is the conditional F of Sanderson and Windmeijer (2016), with the variance that Montiel Olea and
Pflueger (2013) use for their effective F, so it allows for heteroskedasticity and clusters. In a
nonlinear model the regressors are the derivatives of the residuals.
"""

from collections.abc import Callable, Sequence

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from mcsim.numerics.linalg import combine, cross, invert_gram, whitener

WEAK = 10.0  # the rule of thumb of Staiger and Stock (1997)
_LARGEST = 1e6  # a regressor that is its own instrument has no finite statistic


def by_cluster(z: Array, values: Array, within: int | None) -> Float[Array, "q clusters"]:
    """Sums of instruments times values along the row axis `within`; or by row, if it is None."""
    if within is None:
        return (z * values).reshape(len(z), -1)
    if z.shape[1 + within] == 1:
        values = values.sum(axis=within, keepdims=True)
    return (z * values).sum(axis=1 + within)


def conditional_f(
    jacobian: Float[Array, "q p"],
    root: Float[Array, "q q"],
    slopes: Callable[[Array], Sequence[Array]],
    instruments: Sequence[Array],
    share: Array,
    count: int,
    within: int | None,
) -> Float[Array, " count"]:
    """The statistics of the first `count` parameters.

    Args:
        jacobian: That of the moments, which are means.
        root: That of their weight matrix.
        slopes: From a direction to the derivative of each equation's residuals along it.
        instruments: Those of each equation, orthonormal under `share`.
        share: Each row's weight in a mean.
        within: The row axis along which a cluster lies.
    """
    weighted = root @ jacobian
    inverse = invert_gram(weighted.T @ weighted)[0]
    unexplained = jnp.eye(len(root)) - weighted @ inverse @ weighted.T

    def statistic(direction: Array) -> Array:
        means = jnp.split(jacobian @ direction, _ends(instruments))
        equations = zip(instruments, slopes(direction), means, strict=True)
        parts = [by_cluster(z, (x - combine(m, z)) * share, within) for z, x, m in equations]
        noise = root @ cross(*[jnp.concatenate(parts)] * 2) @ root.T
        signal = weighted @ direction
        size = signal @ signal
        return size / (jnp.trace(unexplained @ noise) + signal @ noise @ signal / size)

    return jnp.minimum(jnp.abs(jax.vmap(statistic)(inverse[:count])), _LARGEST)


def _ends(instruments: Sequence[Array]) -> list[int]:
    return [sum(map(len, instruments[:at])) for at in range(1, len(instruments))]


def linear_f(x: Array, z: Array, weight: Array, count: int, within: int | None) -> Array:
    """The same for 2SLS. Both `x` and `z` list the exogenous regressors, with any constant."""
    share = weight / weight.sum()
    shared = tuple(axis for axis, size in enumerate(z.shape[1:]) if size == 1)
    z = combine(whitener(cross(z, z * share.sum(axis=shared, keepdims=True)))[0], z)
    return conditional_f(
        cross(z, x * share), jnp.eye(len(z)), lambda v: [combine(v, x)], [z], share, count, within
    )


def diagnostics(statistics: Array) -> dict[str, Array]:
    """The least of them, and the flag that summaries and `mcsim.fit` report."""
    least = jnp.nan_to_num(statistics).min()
    return {"instrument_strength": least, "weak_instruments": least < WEAK}
