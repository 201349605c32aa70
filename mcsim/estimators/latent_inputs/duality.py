"""Bang, Gao, Postlewaite and Sieg, equation 16 and Table 7.

If Cobb-Douglas firms maximise profit, then y = -log alpha_j + x_j + z_j + e for each input. The
mean gives alpha_j, and a Wald test that both slopes are 1 tests that the inputs are optimal.

An elasticity is then a share of revenue, so it must depend on units: output, and each wage times
its input, have to be in one currency. The test does not depend on them. Controls do not enter:
the conditions hold whatever shifts output.
"""

from collections.abc import Iterator, Mapping

import jax.numpy as jnp
from jaxtyping import PRNGKeyArray

from mcsim.estimators.latent_inputs._columns import complete, stack_columns, weight_of
from mcsim.model import CrossSection, DataError, Estimate, Estimator, Status, require
from mcsim.model.real_data import RealDataAdvice
from mcsim.numerics.linalg import invert_gram
from mcsim.numerics.p_values import chisquare_p_value
from mcsim.numerics.regression import regress

_PLAUSIBLE_TOTAL = 0.05, 1.5


class Duality(Estimator, RealDataAdvice):
    """Elasticities from the first-order conditions, with the Wald test of optimal inputs."""

    def fit(self, data: CrossSection, key: PRNGKeyArray) -> Estimate:
        require(data, CrossSection, "inputs", "wages")
        if len(data.wages) != len(data.inputs):
            raise DataError("it needs one wage for each input, in the same order.")
        value, std_error, statistics = {}, {}, {}
        too_few, singular, unused = jnp.array(False), jnp.array(False), jnp.array(True)
        for index, (name, wage) in enumerate(zip(data.inputs, data.wages.values(), strict=True), 1):
            # Each firm serves one input, so that the statistics are independent.
            seen = complete(data, [data.inputs[name], wage]) & unused
            unused, count = unused & ~seen, seen.sum()
            y, x, z = stack_columns([data.output, data.inputs[name], wage])
            weight = weight_of(data, seen)
            log_share = ((x + z - y) * weight).sum() / count
            value[f"alpha_{index}"] = jnp.exp(log_share)
            spread = jnp.sqrt((((x + z - y - log_share) * weight) ** 2).sum()) / count
            std_error[f"alpha_{index}"] = jnp.exp(log_share) * spread

            fit = regress(y, jnp.stack([x, z]), weight=weight)
            covariance = fit.covariance()
            precision, degenerate = invert_gram(covariance[1:, 1:])
            statistics[name] = (fit.coefficients[1:] - 1) @ precision @ (fit.coefficients[1:] - 1)
            too_few, singular = too_few | (count <= 3), singular | fit.singular | degenerate
        p_value = {f"optimality_{name}": chisquare_p_value(w, 2) for name, w in statistics.items()}
        joint = chisquare_p_value(jnp.array(list(statistics.values())).sum(), 2 * len(statistics))
        total = jnp.array(list(value.values())).sum()
        plausible = (_PLAUSIBLE_TOTAL[0] < total) & (total < _PLAUSIBLE_TOTAL[1])
        return Estimate(
            value,
            std_error,
            covariance=jnp.diag(jnp.array(list(std_error.values())) ** 2),
            status=Status.of(too_few_observations=too_few, singular=singular),
            p_value={"optimality": joint, **p_value},
            diagnostics={"observations": (~unused).sum(), "implausible_shares": ~plausible},
        )

    def _cautions_of_fit(
        self, data: CrossSection, diagnostics: Mapping[str, float]
    ) -> Iterator[str]:
        if not diagnostics["implausible_shares"]:
            yield (
                "These are revenue shares: output and each wage times its input need one currency."
            )
