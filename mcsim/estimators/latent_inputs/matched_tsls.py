"""Bang, Gao, Postlewaite and Sieg, section 3.1.

    y = alpha_0 + alpha_1 x_1 + alpha_2 x_2 + u + e                     (2)

Each firm reports one input. The others are imputed, and (2) is fitted by 2SLS with the wages and
any further instruments. The variance is that of Theorem 2, by default with a missing factor put in.
"""

import dataclasses
import itertools
import math
from collections.abc import Iterator, Mapping, Sequence

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PRNGKeyArray

from mcsim.estimators.latent_inputs._columns import stack_columns, with_controls
from mcsim.estimators.latent_inputs._curves import Curve
from mcsim.estimators.latent_inputs._errors import Cluster, Clusters, linear_estimate
from mcsim.estimators.latent_inputs._influence import through_curves
from mcsim.estimators.latent_inputs._matching import Matched, MatchingEstimator
from mcsim.model import CrossSection, Estimate
from mcsim.numerics import bases
from mcsim.numerics.linalg import cross, standardize, whitener
from mcsim.numerics.p_values import f_p_value
from mcsim.numerics.regression import partial_out, regress

_DEGREE, _TERMS = 5, 130  # the most of the rich series
_FIRMS_A_TERM = 5
_CURVED = 0.001  # the level at which the relation of two inputs counts as curved
_ROUNDING = 1e-14


class MatchedTsls(MatchingEstimator):
    """2SLS after imputing latent inputs by matching on expected output.

    Attributes:
        overidentification: Test, on the firms that report several inputs, that these imply one
            expected output (remark 2).
    """

    overidentification: bool = False

    def fit(self, data: CrossSection, key: PRNGKeyArray) -> Estimate:
        matched = self.match(data)
        y, x = self.dependent(matched), with_controls(data, matched.inputs)
        fit = regress(y, x, instruments=matched.instruments, weight=matched.weight)
        elasticities = fit.coefficients[1 : 1 + len(data.inputs)]
        residual = fit.residual + self.first_stage_noise(matched, elasticities)
        return dataclasses.replace(
            linear_estimate(fit, x, residual, data, self.cluster, matched.diagnostics),
            p_value=_overidentification(data, matched, self.cluster)
            if self.overidentification
            else {},
            fitted=matched.fitted(data, elasticities, fit.residual + matched.expected_output - y),
            fitted_mask=matched.usable,
        )

    def _cautions_of_fit(
        self, data: CrossSection, diagnostics: Mapping[str, float]
    ) -> Iterator[str]:
        yield from super()._cautions_of_fit(data, diagnostics)
        several = np.count_nonzero(sum(np.isfinite(x) for x in data.inputs.values()) > 1)
        if several and not self.overidentification:
            yield (
                f"{several:,} firms report several inputs, of which only the first is used. "
                "Set overidentification=true to test the model on the others."
            )
        elif self.overidentification and not several:
            yield "No firm reports several inputs, so there is no test of overidentification."


def _overidentification(data: CrossSection, matched: Matched, cluster: Cluster) -> dict[str, Array]:
    """The p-value of a Wald test of remark 2, or NaN if no firm reports two inputs.

    The paper has no statistic, so this one is ours. If one productivity moves all inputs, any input
    of a firm reveals the same expected output. Among the firms that report x_j and x_k,
    gamma_j(x_j, z) - gamma_k(x_k, z) then has a mean of zero, and is unrelated to x_j. It is zero
    but for the error of the curves, which alone makes the variance.

    That needs curves that a polynomial fits, or that it misses alike. So if one input is a curved
    function of the other, a rejection must be confirmed in a way that bears a poorer fit: each
    input must also predict output, given a rich series in the other.
    """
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
