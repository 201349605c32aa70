"""Remark 2 of Bang, Gao, Postlewaite and Sieg. The paper has no statistic, so this one is ours.

If one productivity moves all inputs, any input of a firm reveals the same expected output. Among
the firms that report x_j and x_k, gamma_j(x_j, z) - gamma_k(x_k, z) then has a mean of zero, and is
unrelated to x_j. It is zero but for the error of the curves, which alone makes the variance.

That needs curves that a polynomial fits, or that it misses alike. So if one input is a curved
function of the other, a rejection must be confirmed in a way that bears a poorer fit:
each input must also predict output, given a rich series in the other.
"""

import itertools
import math
from collections.abc import Sequence

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from mcsim.estimators.latent_inputs._columns import stack_columns
from mcsim.estimators.latent_inputs._curves import Curve
from mcsim.estimators.latent_inputs._errors import Cluster, Clusters
from mcsim.estimators.latent_inputs._influence import through_curves
from mcsim.estimators.latent_inputs._matching import Matched
from mcsim.model import CrossSection
from mcsim.numerics import bases
from mcsim.numerics.linalg import cross, standardize, whitener
from mcsim.numerics.p_values import f_p_value
from mcsim.numerics.regression import partial_out

_DEGREE, _TERMS = 5, 130  # the most of the rich series
_FIRMS_A_TERM = 5
_CURVED = 0.001  # the level at which the relation of two inputs counts as curved
_ROUNDING = 1e-14


def overidentification(data: CrossSection, matched: Matched, cluster: Cluster) -> dict[str, Array]:
    """The p-value of the Wald test. It is NaN if no firm reports two inputs."""
    reported, shape = list(data.inputs.values()), matched.output.shape
    inputs = stack_columns(reported, shape)
    z = jnp.broadcast_to(matched.instruments, (len(matched.instruments), *shape))
    unexplained = partial_out(matched.inputs, z, matched.weight)

    def moments(curves: Sequence[Curve]) -> Array:
        sums = []
        for first, second in itertools.combinations(range(len(inputs)), 2):
            both = matched.weight * (matched.types[first] & ~jnp.isnan(reported[second]))
            gap = both * (curves[first].value - curves[second].at(inputs[second]))
            sums += [gap.sum(), (gap * unexplained[first]).sum()]
        return jnp.stack(sums)

    # A market's own curves absorb its shocks, and leave residuals whose parts add up to zero.
    clusters = Clusters.of("firm" if matched.within_markets else cluster, matched.weight)
    parts = clusters.parts(through_curves(matched, moments))
    root, rank = whitener(cross(parts, parts))
    statistic = root @ moments(matched.curves_of(matched.output))
    df = clusters.number - rank
    scaled = statistic @ statistic * df / clusters.number / rank
    p_value, confirmed = f_p_value(scaled, rank, df), []
    for first, second in itertools.combinations(range(len(inputs)), 2):
        both = matched.weight * (matched.types[first] & ~jnp.isnan(reported[second]))
        pair = inputs[np.array([first, second])]
        confirmed.append(_confirmation(matched, z, pair, both))
    # Any pair may confirm it, with Bonferroni's allowance for their number.
    least = jnp.minimum(len(confirmed) * jnp.stack(confirmed).min(), 1)
    return {"overidentification": jnp.maximum(p_value, least)}


def _confirmation(matched: Matched, z: Array, pair: Array, weight: Array) -> Array:
    """The larger p-value of each input given the other; or 0, if their relation is linear.

    Under the null, one is an exact function of the other and the wages. The series may fail to
    approximate that function, or else its inverse, but seldom both.
    """
    firms, wages = (weight > 0).sum(), len(matched.wages)
    pair, z = (standardize(each, weight)[0] for each in (pair, z))
    degree = max(
        d for d in range(2, _DEGREE + 1) if d == 2 or math.comb(1 + wages + d, d) <= _TERMS
    )
    powers = bases.exponents(1 + wages, degree, lowest=1)
    # Each term needs its firms, among those that report both inputs.
    sizes = np.array([math.comb(1 + wages + d, d) for d in powers.sum(axis=1)])
    kept = firms >= _FIRMS_A_TERM * sizes
    p_values, is_curved = [], jnp.array(False)
    for given, other in (pair, pair[::-1]):
        variables = jnp.concatenate([given[None], z[:wages]])
        series = jnp.concatenate(
            [bases.monomials(variables, powers) * kept[:, None, None], z[wages:]]
        )
        y, left = partial_out(jnp.stack([matched.output, other]), series, weight)
        linear = partial_out(other[None], jnp.concatenate([given[None], z]), weight)[0]
        rich, plain = ((weight * each**2).sum() for each in (left, linear))
        added, df = kept.sum() - 1 - wages, firms - kept.sum() - len(z) + wages - 1
        curvature = f_p_value((plain - rich) / added / (rich / df), added, df)
        is_curved |= (curvature < _CURVED) & (plain > _ROUNDING * weight.sum())
        slope = (weight * left * y).sum() / rich
        scores = weight * left * (y - slope * left)
        t = (weight * left * y).sum() / jnp.sqrt((scores**2).sum() * firms / df)
        p_values.append(jnp.where(rich > _ROUNDING * weight.sum(), f_p_value(t**2, 1, df), 1.0))
    return jnp.where(is_curved, jnp.maximum(*p_values), jnp.where(firms > 0, 0.0, 1.0))
