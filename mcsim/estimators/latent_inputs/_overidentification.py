"""Remark 2 of Bang, Gao, Postlewaite and Sieg. The paper has no statistic, so this one is ours.

If one productivity moves all inputs, any input of a firm reveals the same expected output. Among
the firms that report x_j and x_k, gamma_j(x_j, z) - gamma_k(x_k, z) then has a mean of zero, and is
unrelated to x_j. It is zero but for the error of the curves, which alone makes the variance.
"""

import itertools
from collections.abc import Sequence

import jax.numpy as jnp
from jaxtyping import Array

from mcsim.estimators.latent_inputs._columns import stack_columns
from mcsim.estimators.latent_inputs._curves import Curve
from mcsim.estimators.latent_inputs._errors import Cluster, Clusters
from mcsim.estimators.latent_inputs._influence import through_curves
from mcsim.estimators.latent_inputs._matching import Matched
from mcsim.model import CrossSection
from mcsim.numerics.linalg import cross, whitener
from mcsim.numerics.p_values import f_p_value
from mcsim.numerics.regression import partial_out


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
    return {"overidentification": f_p_value(scaled, rank, df)}
