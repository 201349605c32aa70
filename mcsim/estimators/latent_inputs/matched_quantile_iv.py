"""Bang, Gao, Postlewaite and Sieg, section 3.2: y = F(x, u) + e, with F increasing in u.

As in Chernozhukov, Imbens and Newey (2007), P(F(x, u) <= F(x, u_tau) | z) = tau. The left side is
expected output, which step 1 gives. Observed output would not do, as e moves its quantiles.

The paper only points to this method, so the details are our choice: a polynomial for each quantile,
and the indicator smoothed as by Kaplan and Sun (2017).
"""

from typing import Literal

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.scipy.special import ndtr, ndtri
from jaxtyping import Array, PRNGKeyArray

from mcsim.estimators.latent_inputs._columns import linear_names
from mcsim.estimators.latent_inputs._curves import Firms
from mcsim.estimators.latent_inputs._influence import ByFirm, averages_with_errors
from mcsim.estimators.latent_inputs._matching import DifferentiatedMatching, Matched
from mcsim.estimators.latent_inputs._sieve import Sieve
from mcsim.model import CrossSection, Estimate
from mcsim.model.settings.coercion import Count, Fraction, Positive
from mcsim.numerics import solvers


class MatchedQuantileIv(DifferentiatedMatching):
    """Quantile IV for a production function in which productivity is not additive.

    It reports the average elasticities at each quantile of productivity, as in `alpha_1_q25`.

    Attributes:
        quantiles: Their levels.
        function_degree: The degree of F in the inputs, at each quantile.
        instrument_degree: That of the instruments, in the wages.
        smoothing: The indicator is smoothed over this many spreads of the 2SLS residual, times
            n^(-1/3).
        outcome: `observed` is inconsistent unless output has no noise.
    """

    outcome: Literal["observed", "expected"] = "expected"
    quantiles: tuple[Fraction, ...] = eqx.field(default=(0.25, 0.5, 0.75), static=True)
    function_degree: Count = 1
    instrument_degree: Count = 1
    smoothing: Positive = 2.0

    def check(self) -> None:
        super().check()
        if not self.quantiles or len(set(self._labels)) < len(self.quantiles):
            raise ValueError(f"quantiles must be one or more distinct levels: {self.quantiles}.")

    @property
    def _labels(self) -> list[str]:
        return [f"q{100 * level:g}" for level in self.quantiles]

    @property
    def _usual_degree(self) -> int:
        return self.degree or 3

    def fit(self, data: CrossSection, key: PRNGKeyArray) -> Estimate:
        matched = self.match(data)
        sieve = Sieve(data, matched, self.function_degree, self.instrument_degree)
        values, influence, effects, converged = jax.lax.map(
            lambda level: self._at_quantile(matched, sieve, level), jnp.array(self.quantiles)
        )
        fitted: dict[str, Firms] = {}
        for label, each in zip(self._labels, effects, strict=True):
            fitted |= matched.fitted(data, each[: len(data.inputs)], None, f"_{label}")
        names = [f"{name}_{label}" for label in self._labels for name in linear_names(data)[1:]]
        influence = influence.reshape(len(names), *sieve.share.shape)
        return sieve.estimate(
            names, values.ravel(), influence, self.cluster, fitted, converged.all()
        )

    def _at_quantile(
        self, matched: Matched, sieve: Sieve, level: Array
    ) -> tuple[Array, ByFirm, ByFirm, Array]:
        y, at = self.dependent(matched), (matched.inputs, matched.expected_output)
        start = sieve.two_stage_least_squares(y)
        spread = jnp.sqrt((sieve.share * (y - sieve.value(start, matched.inputs)) ** 2).sum())
        width = self.smoothing * spread * (matched.weight > 0).sum() ** (-1 / 3)

        def moments(point: Array, inputs: Array, expected: Firms) -> ByFirm:
            y = matched.output if self.outcome == "observed" else expected
            return sieve.instruments * (ndtr((sieve.value(point, inputs) - y) / width) - level)

        solution = solvers.least_squares(
            lambda point: (moments(point, *at) * sieve.share).sum(axis=(1, 2)),
            start.at[0].add(spread * ndtri(level)),
        )
        values, influence = averages_with_errors(
            matched, solution.point, moments, lambda point, x, _: sieve.effects(point, x)
        )
        return values, influence, sieve.effects(solution.point, matched.inputs), solution.converged
