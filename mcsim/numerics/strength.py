"""How strongly instruments identify each parameter, given that they must identify the others too.

It is the conditional F of Sanderson and Windmeijer (2016), with the variance that Montiel Olea and
Pflueger (2013) use for their effective F, so it allows for heteroskedasticity and clusters. In a
nonlinear model the regressors are the derivatives of the residuals.
"""

import itertools
from collections.abc import Callable, Sequence

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from mcsim.numerics.linalg import combine, cross, invert_gram, whitener

WEAK = 10.0  # the rule of thumb of Staiger and Stock (1997)
_POWER_STEPS = 3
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
    noise: Float[Array, "p p"] | None = None,
) -> Float[Array, " count"]:
    """The statistics of the first `count` parameters.

    Args:
        jacobian: The Jacobian of the moments, which are means.
        root: A square root of their weight matrix.
        slopes: Gives the derivative of each equation's residuals along a direction.
        instruments: Each equation's instruments, orthonormal under `share`.
        share: Each row's weight in a mean.
        within: The row axis along which a cluster lies.
        noise: The covariance of the first stages' errors. With it, each statistic is at most that
            of the worst identified combination of the parameters, as Cragg and Donald's is.
    """
    weighted = root @ jacobian
    inverse = invert_gram(weighted.T @ weighted)[0]
    unexplained = jnp.eye(len(root)) - weighted @ inverse @ weighted.T

    spread = _spread(root.T @ unexplained @ root, instruments, within)

    def statistic(direction: Array) -> Array:
        signal = weighted @ direction
        means, towards = (
            jnp.split(each, _ends(instruments)) for each in (jacobian @ direction, signal @ root)
        )
        equations = zip(instruments, slopes(direction), means, strict=True)
        errors = [(x - combine(m, z)) * share for z, x, m in equations]
        along = sum(
            by_cluster(combine(t, z)[None], e, within)
            for t, z, e in zip(towards, instruments, errors, strict=True)
        )
        size = signal @ signal
        return size / (spread(errors) + jnp.sum(along**2) / size)

    statistics = jnp.abs(jax.vmap(statistic)(inverse[:count]))
    if noise is not None:
        # Where regressors share their error, a noisy first stage turns the directions above to a
        # combination that has none, and so looks strong. Power steps turn them to the weakest.
        directions = inverse[:count]
        for _ in range(_POWER_STEPS):
            directions = directions @ noise @ inverse
            directions /= jnp.linalg.norm(directions, axis=1, keepdims=True)
        statistics = jnp.fmin(statistics, jnp.abs(jax.vmap(statistic)(directions)))
    return jnp.minimum(statistics, _LARGEST)


def _spread(
    form: Float[Array, "q q"], instruments: Sequence[Array], within: int | None
) -> Callable[[Sequence[Array]], Array]:
    """A function of the equations' errors: the sum of s' form s over the clusters' scores s."""

    def from_scores(errors: Sequence[Array]) -> Array:
        parts = [by_cluster(z, e, within) for z, e in zip(instruments, errors, strict=True)]
        return (form * cross(*[jnp.concatenate(parts)] * 2)).sum()

    if within is not None and any(z.shape[1 + within] > 1 for z in instruments):
        return from_scores
    # Each cluster has one row of instruments, whose part of the work then serves every parameter.
    ends = _ends(instruments)
    blocks = [jnp.split(row, ends, axis=1) for row in jnp.split(form, ends)]
    leverages = {
        (a, b): (instruments[a] * combine(blocks[a][b], instruments[b])).sum(axis=0)
        for a, b in itertools.combinations_with_replacement(range(len(instruments)), 2)
    }

    def from_leverages(errors: Sequence[Array]) -> Array:
        sums = [e if within is None else e.sum(axis=within, keepdims=True) for e in errors]
        parts = [(1 + (a != b)) * h * sums[a] * sums[b] for (a, b), h in leverages.items()]
        return jnp.sum(sum(parts))

    return from_leverages


def _ends(instruments: Sequence[Array]) -> list[int]:
    return [sum(map(len, instruments[:at])) for at in range(1, len(instruments))]


def linear_f(
    x: Array, z: Array, weight: Array, count: int, within: int | None, weakest: bool = False
) -> Array:
    """`conditional_f` for 2SLS. Both `x` and `z` list the exogenous regressors and any constant.

    `weakest` is for regressors that have much of their error in common.
    """
    share = weight / weight.sum()
    shared = tuple(axis for axis, size in enumerate(z.shape[1:]) if size == 1)
    z = combine(whitener(cross(z, z * share.sum(axis=shared, keepdims=True)))[0], z)
    jacobian, noise = cross(z, x * share), None
    if weakest:
        errors = (x - combine(jacobian.T, z)) * share
        sums = errors if within is None else errors.sum(axis=1 + within)
        noise = cross(sums, sums)
    return conditional_f(
        jacobian, jnp.eye(len(z)), lambda v: [combine(v, x)], [z], share, count, within, noise
    )


def diagnostics(statistics: Array) -> dict[str, Array]:
    """The smallest statistic, and the flag that summaries and `mcsim.fit` report."""
    least = jnp.nan_to_num(statistics).min()
    return {"instrument_strength": least, "weak_instruments": least < WEAK}
