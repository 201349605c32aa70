"""Bang, Gao, Postlewaite and Sieg, Table 6: do two groups of firms have one technology?

Each group gets its own matched TSLS. The table's F test of the variance of productivity takes the
residuals for independent normal draws. They depend on the estimates to first order, since inputs
respond to productivity, so that test is far too ready to reject. It is reported beside one that
allows for this.
"""

from collections import OrderedDict
from collections.abc import Iterator
from typing import Literal

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, PRNGKeyArray

from mcsim.estimators._floors import floored
from mcsim.estimators.latent_inputs._columns import linear_names, stack_columns
from mcsim.estimators.latent_inputs._curves import Firms
from mcsim.estimators.latent_inputs._errors import Clusters
from mcsim.estimators.latent_inputs._influence import ByFirm, averages_with_errors
from mcsim.estimators.latent_inputs._matching import DifferentiatedMatching
from mcsim.estimators.latent_inputs._sieve import Sieve
from mcsim.model import CrossSection, DataError, Estimate, Status, require
from mcsim.model.errors import unknown
from mcsim.numerics import strength
from mcsim.numerics.linalg import invert_gram
from mcsim.numerics.p_values import f_p_value, t_p_value

_SHARES = ("floored_slopes", "rootless_share")


class TwoGroupTest(DifferentiatedMatching):
    """Tests that two groups of firms with latent inputs have the same technology.

    It reports each coefficient's difference, group 1 less group 0, and that of the log variance of
    productivity. The test `technology` is of all coefficients, the intercept too, and
    `elasticities` of those alone. The others are one-sided, with the alternative that group 1 has
    the larger elasticity (`alpha_1`, ...) or the smaller `variance`.

    Attributes:
        group: The control that is 0 in one group and 1 in the other; by default the first.
    """

    outcome: Literal["observed", "expected"] = "expected"
    group: str | None = None

    _compares_groups = True
    _why_unused = "in neither group, or too few firms of each type"

    def fit(self, data: CrossSection, key: PRNGKeyArray) -> Estimate:
        require(data, CrossSection, "controls")
        name = self.group or next(iter(data.controls))
        if name not in data.controls:
            raise DataError(unknown("control", name, data.controls))
        group = data.controls[name]
        others = OrderedDict((n, x) for n, x in data.controls.items() if n != name)
        data = eqx.tree_at(lambda data: data.controls, data, others)
        values, influence, weights, each = jax.lax.map(
            lambda label: self._within(data, group == label), jnp.arange(2)
        )
        names = [*linear_names(data), "log_variance"]
        gap, parts = values[1] - values[0], influence[1] - influence[0]
        clusters = Clusters.of(self.cluster, weights.sum(axis=0))
        parts = clusters.parts(parts)
        errors, df = clusters.std_error(parts), clusters.number - len(gap)
        sizes = (weights > 0).sum(axis=(1, 2))

        def joint(tested: slice) -> Array:
            wald = gap[tested] @ invert_gram(parts[tested] @ parts[tested].T)[0] @ gap[tested]
            count = len(gap[tested])
            return f_p_value(wald * df / clusters.number / count, count, df)

        p_value = {
            "technology": joint(slice(-1)),
            "elasticities": joint(slice(1, 1 + len(data.inputs))),
            **{
                names[at]: t_p_value(gap[at] / errors[at], df, "greater")
                for at in range(1, 1 + len(data.inputs))
            },
            "variance": t_p_value(gap[-1] / errors[-1], df, "less"),
            "variance_printed": f_p_value(jnp.exp(-gap[-1]), *(sizes - 1)),
        }
        names = [f"{name}_difference" for name in names]
        return Estimate(
            dict(zip(names, gap, strict=True)),
            dict(zip(names, errors, strict=True)),
            status=each["status"][jnp.argmax(each["status"] != Status.OK)],
            df=clusters.df(len(gap)),
            covariance=clusters.covariance(parts),
            p_value=p_value,
            diagnostics={
                "observations": sizes.sum(),
                "in_neither_group": (
                    ~jnp.isnan(data.output + group) & (group * (1 - group) != 0)
                ).sum(),
                "clusters": clusters.number,
                **strength.diagnostics(each["strength"]),
                **floored(**{name: each[name].max() for name in _SHARES}),
            },
        )

    def _cautions_of_data(self, data: CrossSection) -> Iterator[str]:
        group = self.group or next(iter(data.controls))
        first = group if "=" in group else f"{group}=1"  # a dummy is named after its value
        yield (
            f"Differences are the group with {first} less the other. Only the tests technology and "
            "elasticities are two-sided: alpha_1 asks if that group's elasticity of "
            f"{next(iter(data.inputs))} is larger, and variance if its productivity varies less."
        )

    def _within(
        self, data: CrossSection, members: Array
    ) -> tuple[Array, ByFirm, Firms, dict[str, Array]]:
        """One group's coefficients and log variance, with each firm's part of their error."""
        data = eqx.tree_at(lambda data: data.output, data, jnp.where(members, data.output, jnp.nan))
        matched = self.match(data)
        sieve = Sieve(data, matched, degree=1, instrument_degree=1)
        controls = stack_columns(data.controls.values(), data.output.shape)

        def averages(point: Array, inputs: Array, expected: Firms) -> ByFirm:
            value, effects = sieve.value(point, inputs), sieve.effects(point, inputs)
            intercept = value - (effects * jnp.concatenate([inputs, controls])).sum(axis=0)
            return jnp.concatenate([intercept[None], effects, (expected - value)[None] ** 2])

        point = sieve.two_stage_least_squares(self.dependent(matched))
        values, influence = averages_with_errors(
            matched, point, sieve.moments(self.outcome), averages
        )
        own = sieve.estimate([*linear_names(data), "variance"], values, influence, self.cluster, {})
        return (
            values.at[-1].set(jnp.log(values[-1])),
            influence.at[-1].divide(values[-1]),
            matched.weight,
            {
                "status": jnp.asarray(own.status),
                "strength": jnp.asarray(own.diagnostics["instrument_strength"]),
                **{name: matched.diagnostics[name] for name in _SHARES},
            },
        )
