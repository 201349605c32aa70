"""Hu, Huang and Sasaki, section 3.3: the K test of Kleibergen (2005) in the first stage of LP.

If the model of Olley-Pakes and Levinsohn-Petrin holds, labour is a function of the state and the
proxy, so no value of its coefficient can be rejected. Rejecting an absurd value rejects the model.

The first stage is just identified, so K equals the GMM criterion concentrated over the control
function. With the variance taken at its least-squares fit, that is the robust score statistic of
the tested inputs once everything else is partialled out.
"""

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PRNGKeyArray

from mcsim.estimators._degrees import FIRST_STAGE, degree_for
from mcsim.estimators._panel import Rows, elasticity_names, refuse_clusters
from mcsim.model import ConfidenceSet, DataError, Estimate, Estimator, Panel, Status, require
from mcsim.model.errors import unknown
from mcsim.model.settings.coercion import Count, Fraction
from mcsim.numerics import bases
from mcsim.numerics.linalg import COLLINEAR, standardize, weighted_mean, whitener
from mcsim.numerics.p_values import chisquare_p_value
from mcsim.numerics.regression import partial_out


class KleibergenTest(Estimator):
    """The K test of the model behind Olley-Pakes and Levinsohn-Petrin, over a grid of nulls.

    Attributes:
        tested: The free inputs under test; by default all that are not proxies.
        first_stage_degree: The degree of the control function (our choice).
            By default it grows with the firms, as in `lp`.
        null_value: The value, for each of them, whose p-value is reported as the test `k`. The
            paper suggests any negative one.
        grid_range, grid_points: The nulls of the rejection surface, for each tested input.
    """

    tested: tuple[str, ...] = ()
    first_stage_degree: Count | None = None
    null_value: float = -0.5
    level: Fraction = 0.95
    grid_range: tuple[float, float] = eqx.field(default=(-1.0, 1.0), static=True)
    grid_points: Count = 41

    def fit(self, data: Panel, key: PRNGKeyArray) -> Estimate:
        require(data, Panel, "free", "state", "proxy")
        refuse_clusters(data)
        rows = Rows(data)
        flexible = [name for name in rows.free if name not in rows.proxy]
        tested = list(self.tested or flexible)
        if not tested:
            raise DataError("it needs a free input that is not a proxy.")
        if absent := set(tested) - set(flexible):
            raise DataError(unknown("free input", min(absent), flexible))
        variables = standardize(rows.stack((rows.state | rows.proxy).values()), rows.weight)[0]
        degree = degree_for(rows.y.shape[1], self.first_stage_degree, FIRST_STAGE)
        nuisance = [
            bases.polynomial(variables, degree, lowest=1),
            rows.stack(rows.free[name] for name in flexible if name not in tested),
            rows.controls,
        ]
        levels = rows.stack([rows.y, *(rows.free[name] for name in tested)])
        left = partial_out(levels, jnp.concatenate(nuisance), rows.weight)
        # Under exact functional dependence only rounding is left of an input, and it tests nothing.
        spread = weighted_mean((levels - weighted_mean(levels, rows.weight)) ** 2, rows.weight)
        inputs = (left * (weighted_mean(left**2, rows.weight) > COLLINEAR * spread))[1:]
        by_firm = jnp.einsum("jtn,vtn->jvn", inputs * rows.weight, left)
        total, firms = by_firm.sum(axis=-1), (rows.weight.sum(axis=0) > 0).sum()
        variance = (
            jnp.einsum("jvn,kwn->jvkw", by_firm, by_firm) - total[:, :, None, None] * total / firms
        )

        def p_value(beta: Array) -> Array:
            a = jnp.append(1.0, -beta)
            root, _ = whitener(jnp.einsum("jvkw,v,w->jk", variance, a, a))
            return chisquare_p_value(((root @ (total @ a)) ** 2).sum(), len(tested))

        names = elasticity_names(tested)
        points = np.linspace(*self.grid_range, self.grid_points).round(12) + 0.0
        region = ConfidenceSet(
            "first_stage",
            names,
            lambda beta: p_value(beta) >= 1 - self.level,
            dict.fromkeys(names, points.tolist()),
        )
        columns = sum(map(len, nuisance)) + len(levels)
        too_few = (rows.weight.sum() <= columns) | (firms <= len(tested))
        return Estimate(
            {},
            status=jnp.where(
                jnp.isfinite(total).all() | too_few,
                Status.of(too_few_observations=too_few),
                Status.NOT_FINITE.value,
            ),
            p_value={"k": p_value(jnp.full(len(tested), self.null_value))},
            diagnostics={"observations": rows.weight.sum()},
            confidence_set=region,
        )
