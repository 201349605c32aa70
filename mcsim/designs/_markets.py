"""What the designs of Bang, Gao, Postlewaite and Sieg share: one input is seen in each firm."""

import abc
from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax.scipy.special import logit
from jaxtyping import Array, ArrayLike, Float, PRNGKeyArray
from scipy import special

from mcsim.model import CrossSection, Design, Sample
from mcsim.model.settings.coercion import (
    Count,
    CountOrZero,
    Fraction,
    NonNegative,
    Persistence,
    Positive,
)
from mcsim.numerics.random.basic import normal, uniform

# Appendix C: two demand shifters and their loadings in the two wages.
_SHIFTER_MEANS, _SHIFTER_VARIANCES = (2.4, 2.1), (0.05, 0.02)
SHIFTER_LOADINGS = ((1.1, 0.3), (0.1, 0.9))
_INSTRUMENT_NOISE = 0.1
_PERCENTILES = range(5, 100, 5)
_MARKET_STREAM = 2**32 - 1  # beyond the counters that the firms' draws use


def _further(key: PRNGKeyArray, number: int) -> PRNGKeyArray:
    """A key for an optional feature, so that turning it on leaves the other draws as they are."""
    return jax.random.fold_in(key, _MARKET_STREAM - number)


def at_quantiles(alphas: Sequence[ArrayLike], spreads: Sequence[ArrayLike]) -> dict[str, ArrayLike]:
    """Elasticities that are linear in a normal productivity, at its every fifth percentile."""
    return {
        f"alpha_{j}_q{percent}": alpha + spread * float(special.ndtri(percent / 100))
        for j, (alpha, spread) in enumerate(zip(alphas, spreads, strict=True), 1)
        for percent in _PERCENTILES
    }


class Environment(NamedTuple):
    """What firms take as given."""

    productivity: Float[Array, "markets firms"]
    wages: list[Float[Array, "markets 1"]]
    shifters: list[Float[Array, "markets 1"]]


class Production(NamedTuple):
    """The firms' log inputs, and their log output before its noise."""

    inputs: list[Float[Array, "markets firms"]]
    output: Float[Array, "markets firms"]
    found: ArrayLike = True  # false if the search for the inputs failed
    elasticities: Sequence[Array] = ()  # given only where they differ by firm


class Markets(Design):
    """Firms in markets, each of which reports one of its inputs.

    Attributes:
        markets: The number of markets, L in the paper.
        firms: The firms in each market, I in the paper.
        sigma_e: The standard deviation of the noise in output.
        share: The probability that the first input is the one seen (our choice).
        latency_u: The effect of productivity on the log odds of that.
        latency_z: The effect of the log wage ratio, as a deviation from its mean.
        extra_instruments: Further instruments, each a wage measured with noise (our choice).
        both_share: The probability that a firm reports every input.
        input_error: The spread of an error in the reported second input, which breaks the model.
        control_effect: Adds the control `c`, which is 1 in half of the firms and raises their
            productivity by this much.
        survey_tilt: Makes it a survey with weights. The log odds of a firm's being in it are this
            multiple of the sum of its productivity and its noise.
    """

    markets: Count = 50
    firms: Count = 50
    sigma_e: NonNegative = 0.3
    share: Fraction = 0.5
    latency_u: float = 0.0
    latency_z: float = 0.0
    extra_instruments: CountOrZero = 0
    both_share: Fraction | None = None
    input_error: NonNegative | None = None
    control_effect: float | None = None
    survey_tilt: float | None = None

    @abc.abstractmethod
    def environment(self, key: PRNGKeyArray) -> Environment:
        """Draw productivity and log wages."""

    @abc.abstractmethod
    def choose(self, productivity: Array, wages: list[Array]) -> Production:
        """The inputs that firms choose."""

    def simulate(self, key: PRNGKeyArray) -> Sample:
        keys, shape = jax.random.split(key, 4), (self.markets, self.firms)
        productivity, wages, shifters = self.environment(keys[0])
        controls, shift = self._controls(_further(key, 0))
        inputs, output, found, elasticities = self.choose(productivity + shift, wages)
        seen = self._seen(keys[1], productivity, wages)
        if self.both_share is not None:
            seen = jnp.where(uniform(_further(key, 1), shape) < self.both_share, -1, seen)
        reported = list(inputs)
        if self.input_error is not None:
            reported[1] += self.input_error * normal(_further(key, 2), shape)

        def numbered(letter: str, columns: Sequence[Array]) -> dict[str, Array]:
            return {f"{letter}{index + 1}": x for index, x in enumerate(columns)}

        def hidden(columns: list[Array]) -> list[Array]:
            return [jnp.where((seen == j) | (seen < 0), x, jnp.nan) for j, x in enumerate(columns)]

        noise = normal(keys[2], (self.extra_instruments, self.markets, 1))
        signals = [wages[j % len(wages)] + _INSTRUMENT_NOISE * e for j, e in enumerate(noise)]
        error = self.sigma_e * normal(keys[3], shape)
        weights = self._weights(_further(key, 3), productivity + error)
        observed = CrossSection(
            output + error if weights is None else jnp.where(weights > 0, output + error, jnp.nan),
            inputs=numbered("x", hidden(reported)),
            wages=numbered("z", hidden(wages) if shifters else wages),
            instruments=numbered("w", signals),
            shifters=numbered("d", shifters),
            controls=controls,
            weights=weights,
        )
        latent = numbered("x", inputs) | numbered("z", wages) | numbered("f_x", elasticities)
        return Sample(observed, latent | {"productivity": productivity}, valid=found)

    def _controls(self, key: PRNGKeyArray) -> tuple[dict[str, Array], ArrayLike]:
        if self.control_effect is None:
            return {}, 0.0
        control = (uniform(key, (self.markets, self.firms)) < 0.5).astype(float)
        return {"c": control}, self.control_effect * control

    def _of_control(self) -> dict[str, ArrayLike]:
        """The true coefficient of the control, and the differences between its two groups."""
        if self.control_effect is None:
            return {}
        same = {f"{name}_difference": 0.0 for name in ("alpha_1", "alpha_2", "log_variance")}
        effects = ["beta_c", *(f"beta_c_q{percent}" for percent in _PERCENTILES)]
        return {**dict.fromkeys([*effects, "alpha_0_difference"], self.control_effect), **same}

    def _weights(self, key: PRNGKeyArray, index: Array) -> Array | None:
        if self.survey_tilt is None:
            return None
        chance = jax.nn.sigmoid(self.survey_tilt * index)
        return (uniform(key, index.shape) < chance) / chance

    def _seen(self, key: PRNGKeyArray, productivity: Array, wages: list[Array]) -> Array:
        """The index of the observed input. The inputs after the first are equally likely."""
        ratio = wages[0] - wages[1]
        index = self.latency_u * productivity + self.latency_z * (ratio - ratio.mean())
        first = jax.nn.sigmoid(logit(self.share) + index)
        draw = uniform(key, productivity.shape)
        edges = [first + (1 - first) * j / (len(wages) - 1) for j in range(len(wages) - 1)]
        return jnp.asarray(sum((draw >= edge).astype(jnp.int32) for edge in edges))


class NormalMarkets(Markets):
    """Markets with normal productivity and log wages. The defaults are specification 1 of Table 1.

    Attributes:
        mu_z1, mu_z2, var_z1, var_z2, cov_z: The law of the log wages.
        sigma_u: The standard deviation of productivity.
        latent_wages: Wages come from demand shifters, and only that of the observed input is seen
            (appendix C). The wage settings above then have no effect.
        sigma_eta: The standard deviation of the wages around the shifters (our choice).
        eta_correlation: The correlation of those two shocks.
        market_share: The share of the variance of productivity that is common to a market.
    """

    alpha_0: float = 4.0
    mu_z1: float = 2.4
    mu_z2: float = 2.1
    var_z1: Positive = 0.05
    var_z2: NonNegative = 0.02
    cov_z: float = 0.01
    sigma_u: NonNegative = 0.4
    latent_wages: bool = False
    sigma_eta: NonNegative = 0.05
    eta_correlation: Persistence = 0.0
    market_share: NonNegative = 0.0

    @property
    def input_count(self) -> int:
        """The number of inputs."""
        return 2

    def check(self) -> None:
        if self.cov_z**2 > self.var_z1 * self.var_z2 * (1 + 1e-12):
            raise ValueError(f"cov_z={self.cov_z} is too large in size for var_z1 and var_z2.")
        if self.market_share >= 1:
            raise ValueError(f"market_share must be below 1, but it is {self.market_share}.")
        if self.latent_wages and self.input_count > 2:
            raise ValueError("latent_wages is defined for two inputs; drop further_alphas.")

    def environment(self, key: PRNGKeyArray) -> Environment:
        firm_key, market_key = jax.random.split(key)
        own_part = jnp.sqrt(1 - self.market_share) * normal(firm_key, (self.markets, self.firms))
        shared = normal(jax.random.fold_in(firm_key, _MARKET_STREAM), (self.markets, 1))
        productivity = self.sigma_u * (own_part + jnp.sqrt(self.market_share) * shared)
        if self.latent_wages:
            shocks = normal(market_key, (4, self.markets, 1))
            tied = self.eta_correlation
            shocks = shocks.at[3].set(tied * shocks[2] + jnp.sqrt(1 - tied**2) * shocks[3])
            shifters = [
                _SHIFTER_MEANS[j] + _SHIFTER_VARIANCES[j] ** 0.5 * shocks[j] for j in (0, 1)
            ]
            wages = [
                first * shifters[0] + second * shifters[1] + self.sigma_eta * shock
                for (first, second), shock in zip(SHIFTER_LOADINGS, shocks[2:], strict=True)
            ]
            return Environment(productivity, wages, shifters)
        common, *own = normal(market_key, (self.input_count, self.markets, 1))
        loading = self.cov_z / jnp.sqrt(self.var_z1)
        spread = jnp.sqrt(jnp.maximum(self.var_z2 - loading**2, 0))
        others = [self.mu_z2 + loading * common + spread * shock for shock in own]
        return Environment(productivity, [self.mu_z1 + jnp.sqrt(self.var_z1) * common, *others], [])


class CobbDouglasMarkets(NormalMarkets):
    """Markets with y = alpha_0 + sum of alpha_j x_j + u + e.

    Attributes:
        further_alphas: The elasticities of inputs 3, 4, ... (corollary 1). Given the first wage,
            their wages are independent and have the law of the second (our choice).
    """

    alpha_1: Positive = 0.35
    alpha_2: Positive = 0.25
    further_alphas: tuple[Positive, ...] = ()

    @property
    def alphas(self) -> tuple[float, ...]:
        """The elasticities."""
        return self.alpha_1, self.alpha_2, *self.further_alphas

    @property
    def input_count(self) -> int:
        return len(self.alphas)

    def check(self) -> None:
        super().check()
        if sum(self.alphas) >= 1:
            names = " + ".join(f"alpha_{j + 1}" for j in range(self.input_count))
            raise ValueError(
                f"{names} must be below 1 for profit to have a maximum, "
                f"but it is {sum(self.alphas):g}."
            )

    def truth(self) -> dict[str, ArrayLike]:
        truth = {f"alpha_{j}": alpha for j, alpha in enumerate((self.alpha_0, *self.alphas))}
        returns = sum(self.alphas)
        as_ces = {"returns": returns, "weight": self.alpha_1 / returns, "rho": 0.0}
        if not self.further_alphas:
            truth |= as_ces
        return {
            **truth,
            **at_quantiles(self.alphas, [0.0] * self.input_count),
            **self._of_control(),
        }
