"""Step 2 of Bang, Gao, Postlewaite and Sieg: impute each latent input by equation 11.

Two firms with the same wages and the same expected output have the same productivity, so a firm
of type j has x_k = gamma_k^-1(gamma_j(x_j, z), z).
"""

import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, Literal, Self

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from mcsim.estimators._degrees import degree_for
from mcsim.estimators._floors import floored
from mcsim.estimators.latent_inputs import _curves
from mcsim.estimators.latent_inputs._assumptions import distinct_wages, inputs_that_may_not_rise
from mcsim.estimators.latent_inputs._columns import (
    complete,
    stack_columns,
    wages_from_markets,
    wages_from_shifters,
    weight_of,
)
from mcsim.estimators.latent_inputs._curves import Curve, Firms
from mcsim.estimators.latent_inputs._errors import Cluster
from mcsim.model import CrossSection, DataError, Estimator, require
from mcsim.model.real_data import RealDataAdvice
from mcsim.model.settings.coercion import Count, Positive
from mcsim.numerics import bases
from mcsim.numerics.linalg import combine, cross, standardize, whitener
from mcsim.numerics.regression import binary_choice

_MOST_FIRMS = 0.9
_FIRMS_PER_COEFFICIENT = 5
_LEAST_PROBABILITY = 0.01  # our choice


@dataclass(frozen=True)
class Matched:
    """A sample whose latent inputs are filled in. Firms of weight zero are left out.

    `instruments` are the wages, any further ones, and the controls. `curves_of` is step 1 as a
    function of output.
    """

    output: Firms
    expected_output: Firms
    inputs: Float[Array, "inputs markets firms"]
    slopes: list[Firms]
    types: list[Array]
    wages: Array
    instruments: Array
    weight: Firms
    rootless: Array  # for each firm, the imputations that have no root
    diagnostics: dict[str, Array]
    curves_of: Callable[[Firms], list[Curve]]
    within_markets: bool

    @property
    def usable(self) -> Array:
        """The firms whose values by row can be vouched for."""
        return (self.weight > 0) & (self.rootless == 0)

    def sieve_instruments(self, degree: int) -> Array:
        """A polynomial in the wages, and the other instruments; orthonormal over the firms."""
        share = self.weight / self.weight.sum()
        z = jnp.broadcast_to(self.instruments, (len(self.instruments), *share.shape))
        z, wages = standardize(z, share)[0], len(self.wages)
        z = jnp.concatenate([bases.polynomial(z[:wages], degree), z[wages:]])
        return combine(whitener(cross(z, z * share))[0], z)

    def fitted(
        self,
        data: CrossSection,
        elasticities: Sequence[Array] | Array,
        productivity: Firms | None,
        suffix: str = "",
    ) -> dict[str, Firms]:
        """The values by firm, for `Estimate.fitted`. The elasticities' names end in `suffix`."""
        fitted = {"expected_output": self.expected_output}
        for name, x, slope in zip(data.inputs, self.inputs, elasticities, strict=True):
            fitted |= {f"imputed_{name}": x, f"f_{name}{suffix}": slope}
        if productivity is not None:
            fitted["productivity"] = productivity
        return {name: jnp.where(self.weight > 0, x, jnp.nan) for name, x in fitted.items()}


def _types(data: CrossSection, usable: Array) -> list[Array]:
    """For each input, the firms that report it and no earlier one."""
    types = []
    for x in data.inputs.values():
        types.append(usable & ~jnp.isnan(x))
        usable &= jnp.isnan(x)
    return types


def _impute(
    curves: Sequence[Curve],
    inputs: Sequence[Firms],
    types: Sequence[Array],
    expected: Firms,
    kept: Array,
) -> tuple[Array, Array]:
    """Equation 11, and each firm's count of inputs that do not attain its expected output."""
    filled, rootless = [], jnp.zeros(expected.shape)
    for curve, x, own in zip(curves, inputs, types, strict=True):
        imputed, missing = curve.invert(expected)
        filled.append(jnp.where(kept, jnp.where(own, x, imputed), 0.0))
        rootless += missing & kept & ~own
    return jnp.stack(filled), rootless


class MatchingEstimator(Estimator, RealDataAdvice):
    """The settings of the imputation, and of the variance that accounts for it.

    Attributes:
        first_stage: A polynomial, or the Nadaraya-Watson estimator of section 3.1.4.
        degree: The degree of the polynomial. By default it is 2, or 3 where step 3 is a sieve. It
            is one more for a fit to 50,000 firms, or to 2,000 within a market.
        bandwidth: The kernel's is this many standard deviations times n^(-1 / (dimensions + 4)).
            That rule and the Gaussian kernel are our choice.
        scope: Fit within each market on x alone, or pool markets on x and the wages. `auto` fits
            within markets if they have five firms for each coefficient (our choice). If over a
            tenth of the firms are in markets of under half that size, `mcsim.fit` pools them,
            and a fit in a study fails.
        outcome: Observed output (step 3a) or expected output (step 3b).
        variance: `printed` is Theorem 2 as it stands. `corrected` divides phi by the probability
            of the firm's type, since only those firms enter its first stage.
        latency: That probability, lambda: the sample share, or a logit on expected output and
            the wages.
        cluster: `auto` clusters the errors by market if there are 20 or more.
        latent_wages: `markets` takes a latent wage from the other firms of its market, and from the
            shifters where they lack one. `shifters` is the paper's way for markets of one firm,
            which needs the wages' shocks to be uncorrelated.
    """

    first_stage: Literal["series", "kernel"] = "series"
    degree: Count | None = None
    bandwidth: Positive = 1.0
    scope: Literal["auto", "within", "pooled"] = "auto"
    outcome: Literal["observed", "expected"] = "observed"
    variance: Literal["corrected", "printed"] = "corrected"
    latency: Literal["constant", "estimated"] = "constant"
    cluster: Cluster = "auto"
    latent_wages: Literal["markets", "shifters"] = "markets"

    def match(self, data: CrossSection) -> Matched:
        """Steps 1 and 2. An imputation with no root takes the nearest value that the curve
        attains. A market with too few firms of a type is dropped. Both are counted. A firm
        that reports several inputs is treated as reporting the first."""
        require(data, CrossSection, "inputs", "wages")
        if len(data.wages) + len(data.instruments) < len(data.inputs):
            raise DataError("it needs at least as many wages and instruments as inputs.")
        by_market = self.latent_wages == "markets"
        wages = wages_from_markets(data) if by_market else wages_from_shifters(data)
        exogenous = [*wages, *data.instruments.values(), *data.controls.values()]
        usable, instruments = complete(data, exogenous), stack_columns(exogenous)
        y, *inputs = (jnp.where(jnp.isnan(x), 0.0, x) for x in (data.output, *data.inputs.values()))
        types = _types(data, usable)

        def curves_of(y: Firms) -> list[Curve]:
            return [
                self._curve(data, y, x, weight_of(data, own), instruments)
                for x, own in zip(inputs, types, strict=True)
            ]

        curves = curves_of(y)
        typed = jnp.any(jnp.stack(types), axis=0)
        kept, expected = typed, jnp.zeros(y.shape)
        for curve, own in zip(curves, types, strict=True):
            kept, expected = kept & curve.usable, jnp.where(own, curve.value, expected)
        x, rootless = _impute(curves, inputs, types, expected, kept)
        is_within = self._is_within_markets(data, instruments)
        sound = kept
        if is_within:
            sound = kept & self._are_large_enough(typed.sum(axis=1, keepdims=True), len(inputs))
        # `auto` chose by the largest market. If many are far smaller, the fit has to fail.
        weight = weight_of(data, kept)
        weight *= (self.scope != "auto") | (sound.sum() >= _MOST_FIRMS * typed.sum())
        dropped = typed.any(axis=1) & (weight.sum(axis=1) == 0)
        is_flat = jnp.stack([curve.is_floored(at) for curve, at in zip(curves, x, strict=True)])
        diagnostics = {
            **floored(
                floored_slopes=is_flat.any(axis=0).mean(where=kept, dtype=float),
                rootless_share=(rootless > 0).mean(where=kept, dtype=float),
            ),
            "observations": (weight > 0).sum(),
            "imputations_without_root": rootless.sum(),
            "dropped_markets": dropped.sum(),
        }
        matched = Matched(
            output=y,
            expected_output=expected,
            inputs=x,
            slopes=[curve.slope(at) for curve, at in zip(curves, x, strict=True)],
            types=types,
            wages=instruments[: len(wages)],
            instruments=instruments,
            weight=weight,
            rootless=rootless,
            diagnostics=diagnostics,
            curves_of=curves_of,
            within_markets=is_within,
        )
        return self._with_floored_probabilities(matched)

    @property
    def _usual_degree(self) -> int:
        return self.degree or 2

    def _degree(self, firms: int, is_within: bool) -> int:
        return degree_for(
            firms, self.degree, (self._usual_degree, (2_000 if is_within else 50_000,))
        )

    def _fewest_firms(self, inputs: int) -> int:
        """The fewest that a market needs for a fit of its own."""
        return _FIRMS_PER_COEFFICIENT * inputs * (self._usual_degree + 1)

    def _are_large_enough(self, sizes: Any, inputs: int) -> Any:
        return 2 * sizes >= self._fewest_firms(inputs)

    def _for_markets(self, data: CrossSection) -> Self:
        """Choose the scope and the degree by the markets' own sizes, not by the padded ones."""
        sizes, inputs = np.isfinite(data.output).sum(axis=1), len(data.inputs)
        in_large_markets = sizes @ self._are_large_enough(sizes, inputs)
        scope = self.scope
        if scope == "auto" and in_large_markets < _MOST_FIRMS * sizes.sum():
            scope = "pooled"
        varying = [*data.controls.values(), *(() if data.shifters else data.wages.values())]
        can_be_within = all(column.shape[1] == 1 for column in varying)
        are_large = sizes.max() >= self._fewest_firms(inputs)
        is_within = scope == "within" or (scope == "auto" and can_be_within and are_large)
        degree = self._degree(int(sizes.min() if is_within else sizes.sum()), is_within)
        return self._replace({"scope": scope, "degree": degree})

    def _cautions_of_fit(
        self, data: CrossSection, diagnostics: Mapping[str, float]
    ) -> Iterator[str]:
        yield from inputs_that_may_not_rise(data)
        if rootless := diagnostics.get("imputations_without_root"):
            yield (
                f"In {rootless:,.0f} imputations no input attains the firm's expected output, so "
                "the one that comes nearest is taken. Those rows are not usable."
            )

    def _why_too_few(self, data: CrossSection) -> str:
        degree, distinct = self._usual_degree, distinct_wages(data)
        needed = math.comb(degree + len(data.wages), degree)
        if self.scope != "within" and self.first_stage == "series" and 0 < distinct < needed:
            return (
                f"The wages take only {distinct} distinct sets of values, and a first stage of "
                f"degree {degree} in them needs {needed}. Add markets, or lower the degree."
            )
        if self.scope == "pooled":
            return ""
        return (
            "Too few rows are usable: each input needs reports at varied wages. "
            "Small markets need scope=pooled."
        )

    def _is_within_markets(self, data: CrossSection, instruments: Array) -> bool:
        enough = self._fewest_firms(len(data.inputs))
        large_markets = instruments.shape[2] == 1 and data.output.shape[1] >= enough
        return self.scope == "within" or (self.scope == "auto" and large_markets)

    def _curve(
        self, data: CrossSection, y: Firms, x: Firms, weight: Firms, instruments: Array
    ) -> Curve:
        within = self._is_within_markets(data, instruments)
        z, wages = jnp.broadcast_to(instruments, (len(instruments), *y.shape)), len(data.wages)
        if within and not data.shifters and any(wage.shape[1] > 1 for wage in data.wages.values()):
            raise DataError("scope=within needs wages that are constant within markets.")
        if within and any(control.shape[1] > 1 for control in data.controls.values()):
            raise DataError("scope=within needs controls that are constant within markets.")
        if self.first_stage == "kernel":
            return _curves.kernel_curve(y, x, weight, None if within else z, self.bandwidth)
        degree = self._degree(y.shape[1] if within else y.size, within)
        if within:
            return _curves.series_within(y, x, weight, degree)
        return _curves.series_pooled(y, x, weight, degree, z[:wages], z[wages:])

    def dependent(self, matched: Matched) -> Firms:
        """The left side of step 3."""
        return matched.output if self.outcome == "observed" else matched.expected_output

    def first_stage_noise(self, matched: Matched, elasticities: Sequence[Array] | Array) -> Firms:
        """phi (y - expected y): what the first stage adds to each residual in the variance.

        With a_k = alpha_k / gamma_k', the printed phi of a firm of type d is a_d - lambda_d sum
        a_k, and phi* is that plus lambda_d.
        """
        ratios = [alpha / slope for alpha, slope in zip(elasticities, matched.slopes, strict=True)]
        shift = (self.outcome == "expected") - sum(ratios)
        phi = jnp.zeros(matched.output.shape)
        floor = _LEAST_PROBABILITY if self.latency == "estimated" else 0.0
        for own, ratio, fitted in zip(
            matched.types, ratios, self._probabilities(matched), strict=True
        ):
            probability = jnp.maximum(fitted, floor)
            printed = ratio + probability * shift
            phi = jnp.where(
                own, printed / probability if self.variance == "corrected" else printed, phi
            )
        return jnp.where(matched.weight > 0, phi * (matched.output - matched.expected_output), 0.0)

    def _probabilities(self, matched: Matched) -> list[Array]:
        """That of each type, before any floor."""
        if self.latency == "constant":
            return [(own * matched.weight).sum() / matched.weight.sum() for own in matched.types]
        given = stack_columns([matched.expected_output, *matched.wages])
        basis = bases.polynomial(standardize(given, matched.weight)[0], 2)
        return [binary_choice(own, basis, matched.weight, "logit")[0] for own in matched.types]

    def _with_floored_probabilities(self, matched: Matched) -> Matched:
        if self.latency == "constant":
            return matched
        pairs = zip(matched.types, self._probabilities(matched), strict=True)
        is_low = jnp.stack([own & (p < _LEAST_PROBABILITY) for own, p in pairs]).any(axis=0)
        share = is_low.mean(where=matched.weight > 0, dtype=float)
        return replace(matched, diagnostics=matched.diagnostics | {"floored_probabilities": share})


class DifferentiatedMatching(MatchingEstimator):
    """An estimator whose variance comes from differentiating the matching.

    Attributes:
        scope: `pooled`, as the noise of a fit within each market would bias a nonlinear step 3.
    """

    scope: Literal["auto", "within", "pooled"] = "pooled"

    def check(self) -> None:
        if (self.variance, self.latency) != ("corrected", "constant"):
            raise ValueError(
                "its errors do not come from Theorem 2, so leave variance and latency."
            )
