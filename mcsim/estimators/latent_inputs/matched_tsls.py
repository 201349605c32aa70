"""Bang, Gao, Postlewaite and Sieg, section 3.1.

    y = alpha_0 + alpha_1 x_1 + alpha_2 x_2 + u + e                     (2)

Each firm reports one input. The others are imputed, and (2) is fitted by 2SLS with the wages and
any further instruments. The variance is that of Theorem 2, by default with a missing factor put in.
"""

import dataclasses

from jaxtyping import PRNGKeyArray

from mcsim.estimators.latent_inputs._columns import with_controls
from mcsim.estimators.latent_inputs._errors import linear_estimate
from mcsim.estimators.latent_inputs._matching import MatchingEstimator
from mcsim.estimators.latent_inputs._overidentification import overidentification
from mcsim.model import CrossSection, Estimate
from mcsim.numerics.regression import regress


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
            p_value=overidentification(data, matched, self.cluster)
            if self.overidentification
            else {},
            fitted=matched.fitted(data, elasticities, fit.residual + matched.expected_output - y),
            fitted_mask=matched.usable,
        )
