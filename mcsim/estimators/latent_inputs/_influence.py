"""Each firm's part of the error of any statistic of the matched sample.

Theorem 2 derives it for the linear model. Here it comes from differentiating steps 1 and 2 in each
firm's output, which needs no formula for the statistic, and no model of who reports which input.
"""

from collections.abc import Callable, Sequence

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from mcsim.estimators.latent_inputs._curves import Curve, Firms
from mcsim.estimators.latent_inputs._matching import Matched

ByFirm = Float[Array, "values markets firms"]
# Of the parameters, the inputs and expected output. The rows add up to the statistic.
Rows = Callable[[Array, Array, Firms], ByFirm]


def through_curves(matched: Matched, statistic: Callable[[Sequence[Curve]], Array]) -> ByFirm:
    """What the noise in each firm's output does to a function of the fitted curves."""
    slopes = jax.jacrev(lambda y: statistic(matched.curves_of(y)))(matched.output)
    noise = jnp.zeros_like(matched.output)
    for curve, own in zip(matched.curves_of(matched.output), matched.types, strict=True):
        # A residual falls short of the noise by what the curve has absorbed.
        left = jnp.sqrt(jnp.maximum(1 - curve.leverage(), 1e-6))
        noise = jnp.where(own & (matched.weight > 0), (matched.output - curve.value) / left, noise)
    return slopes * noise


def _rematched(matched: Matched, curves: Sequence[Curve]) -> tuple[Array, Firms]:
    """The inputs and expected output, to first order in a change of the curves."""
    levels = [curve.at(x) for curve, x in zip(curves, matched.inputs, strict=True)]
    changes = jnp.stack([level - jax.lax.stop_gradient(level) for level in levels])
    own = (changes * jnp.stack(matched.types)).sum(axis=0)
    moved = jnp.where(matched.weight > 0, own - changes, 0.0)
    slopes = jnp.where(matched.weight > 0, jnp.stack(matched.slopes), 1.0)
    return matched.inputs + moved / slopes, matched.expected_output + own


def averages_with_errors(
    matched: Matched, point: Array, moments: Rows, averages: Rows
) -> tuple[Array, ByFirm]:
    """Means over firms, at a point that minimises the sum of the squared mean moments."""
    share, at = matched.weight / matched.weight.sum(), (matched.inputs, matched.expected_output)

    def mean(rows: ByFirm) -> Array:
        return (rows * share).sum(axis=(1, 2))

    to_moments, to_averages = (
        jax.jacfwd(lambda point, rows=rows: mean(rows(point, *at)))(point)
        for rows in (moments, averages)
    )
    loading = -to_averages @ jnp.linalg.solve(to_moments.T @ to_moments, to_moments.T)

    def linearised(inputs: Array, expected: Firms) -> ByFirm:
        own = averages(point, inputs, expected)
        return own + jnp.tensordot(loading, moments(point, inputs, expected), 1)

    values = mean(averages(point, *at))
    first_stage = through_curves(matched, lambda each: mean(linearised(*_rematched(matched, each))))
    return values, (linearised(*at) - values[:, None, None]) * share + first_stage
