"""Bang, Gao, Postlewaite and Sieg, section 3.1.

    y = alpha_0 + alpha_1 x_1 + alpha_2 x_2 + u + e                     (2)

Each firm reports one input. The others are imputed, and (2) is fitted by 2SLS with the wages and
any further instruments. The variance is that of Theorem 2, by default with a missing factor put in.
"""

from jaxtyping import PRNGKeyArray

from mcsim.estimators.latent_inputs._errors import linear_estimate
from mcsim.estimators.latent_inputs._matching import MatchingEstimator
from mcsim.model import CrossSection, Estimate
from mcsim.numerics.regression import regress


class MatchedTsls(MatchingEstimator):
    """2SLS after imputing latent inputs by matching on expected output."""

    def fit(self, data: CrossSection, key: PRNGKeyArray) -> Estimate:
        matched = self.match(data)
        fit = regress(
            self.dependent(matched),
            matched.inputs,
            instruments=matched.instruments,
            weight=matched.weight,
        )
        residual = fit.residual + self.first_stage_noise(matched, fit.coefficients[1:])
        return linear_estimate(
            fit, matched.inputs, residual, data.inputs, self.cluster, matched.diagnostics
        )
