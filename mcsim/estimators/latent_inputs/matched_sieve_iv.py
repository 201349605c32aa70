"""Bang, Gao, Postlewaite and Sieg, section 3.2: y = F(x) + u + e, with F unknown.

After the matching, polynomials stand in for F and for the functions of the wages in
E[y - F(x) | z] = 0. The paper only points to this method, so the details are our choice. Errors
treat the polynomials as the model.
"""

from jaxtyping import PRNGKeyArray

from mcsim.estimators._degrees import CUBIC, degree_for
from mcsim.estimators.latent_inputs._columns import linear_names
from mcsim.estimators.latent_inputs._influence import averages_with_errors
from mcsim.estimators.latent_inputs._matching import DifferentiatedMatching
from mcsim.estimators.latent_inputs._sieve import Sieve
from mcsim.model import CrossSection, Estimate
from mcsim.model.settings.coercion import Count


class MatchedSieveIv(DifferentiatedMatching):
    """Sieve IV for an unknown production function that is additive in productivity.

    It reports average elasticities, and fits those of each firm.

    Attributes:
        function_degree: The degree of F; by default 3, and 4 from 50,000 markets.
        instrument_degree: The same for the instruments, in the wages.
    """

    function_degree: Count | None = None
    instrument_degree: Count | None = None

    @property
    def _usual_degree(self) -> int:
        return self.degree or 3

    def fit(self, data: CrossSection, key: PRNGKeyArray) -> Estimate:
        matched = self.match(data)
        asked = self.function_degree, self.instrument_degree
        sieve = Sieve(data, matched, *(degree_for(len(data.output), each, CUBIC) for each in asked))
        point = sieve.two_stage_least_squares(self.dependent(matched))

        values, influence = averages_with_errors(
            matched,
            point,
            sieve.moments(self.outcome),
            lambda point, inputs, _: sieve.effects(point, inputs),
        )
        fitted = matched.fitted(
            data,
            sieve.effects(point, matched.inputs)[: len(data.inputs)],
            matched.expected_output - sieve.value(point, matched.inputs),
        )
        return sieve.estimate(linear_names(data)[1:], values, influence, self.cluster, fitted)
