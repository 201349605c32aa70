"""Bang, Gao, Postlewaite and Sieg, section 3.2: y = F(x; alpha) + u + e, by GMM on imputed inputs.

The variance is that of the linear model, with the derivative of F in place of each elasticity.
"""

from collections.abc import Callable, Mapping

import jax
import jax.numpy as jnp
from jaxtyping import Array, PRNGKeyArray

from mcsim.estimators.latent_inputs._matching import Matched, MatchingEstimator
from mcsim.model import CrossSection, DataError, Estimate, Status
from mcsim.model.coercion import Count
from mcsim.numerics import bases, two_step
from mcsim.numerics.linalg import combine, cross, standardize, whitener
from mcsim.numerics.regression import regress

_CES_CURVATURES = (-1.0, 0.1, 0.7)


def ces(parameters: Mapping[str, Array], inputs: Mapping[str, Array]) -> Array:
    """alpha_0 + (returns / rho) log(weight X_1^rho + (1 - weight) X_2^rho)."""
    first, second = inputs.values()
    rho = parameters["rho"]
    # This form keeps its digits as rho goes to zero, the Cobb-Douglas limit.
    aggregate = second + jnp.log1p(parameters["weight"] * jnp.expm1(rho * (first - second))) / rho
    return parameters["alpha_0"] + parameters["returns"] * aggregate


class MatchedGmm(MatchingEstimator):
    """Two-step GMM for a nonlinear outcome, CES by default, after imputing latent inputs.

    Attributes:
        function: F(parameters, inputs), both by name. By default the CES function.
        start: Where the search starts, for a function of your own. For CES it starts from
            matched TSLS with three curvatures, and the lowest criterion wins.
        instrument_degree: The instruments are a polynomial of this degree in the wages.
    """

    function: Callable[[Mapping[str, Array], Mapping[str, Array]], Array] | None = None
    start: dict[str, float] | None = None
    instrument_degree: Count = 2

    def check(self) -> None:
        if (self.function is None) != (self.start is None):
            raise ValueError("give `function` and `start` together.")
        if (
            self.first_stage == "series"
            and self.scope != "within"
            and self.instrument_degree > self.degree
        ):
            raise ValueError(
                "instrument_degree cannot exceed degree: the variance "
                "needs the first stage to span the instruments."
            )

    def fit(self, data: CrossSection, key: PRNGKeyArray) -> Estimate:
        matched = self.match(data)
        names, starts = self._starts(matched)
        z = self._instruments(matched)
        if len(z) < len(names):
            raise DataError(
                f"{len(z)} instruments cannot identify {names}. Raise instrument_degree."
            )

        def predict(point: Array, inputs: Array) -> Array:
            named = (
                dict(zip(names, point, strict=True)),
                dict(zip(data.inputs, inputs, strict=True)),
            )
            return (self.function or ces)(*named)

        def residual(point: Array) -> Array:
            return (self.dependent(matched) - predict(point, matched.inputs)) * matched.weight

        def by_firm(point: Array) -> Array:
            elasticities = jax.grad(lambda x: predict(point, x).sum())(matched.inputs)
            noisy = residual(point) + self.first_stage_noise(matched, elasticities)
            return (z * noisy).reshape(len(z), -1)

        fit = two_step.two_step_gmm(
            lambda point: cross(z, residual(point)[None])[:, 0], by_firm, starts
        )
        return Estimate(
            dict(zip(names, fit.point, strict=True)),
            dict(zip(names, two_step.std_error(fit.influence), strict=True)),
            status=Status.of(
                too_few_observations=matched.weight.sum() <= len(z),
                singular=fit.singular,
                not_converged=~fit.converged,
            ),
            p_value={"j": fit.j_p_value},
            diagnostics={"solutions": fit.solutions, **matched.diagnostics},
        )

    def _starts(self, matched: Matched) -> tuple[list[str], Array]:
        if self.start is not None:
            return list(self.start), jnp.array([list(self.start.values())])
        if len(matched.inputs) != 2:
            raise DataError("the CES function takes two inputs. Give your own `function`.")
        intercept, first, second = regress(
            matched.output, matched.inputs, instruments=matched.instruments, weight=matched.weight
        ).coefficients
        weight = jnp.clip(first / (first + second), 0.05, 0.95)
        starts = [[intercept, first + second, weight, rho] for rho in _CES_CURVATURES]
        return ["alpha_0", "returns", "weight", "rho"], jnp.array(starts)

    def _instruments(self, matched: Matched) -> Array:
        """Orthonormal, and divided by the number of firms."""
        share = matched.weight / matched.weight.sum()
        z = jnp.broadcast_to(matched.instruments, (len(matched.instruments), *share.shape))
        z, wages = standardize(z, share)[0], len(matched.wages)
        z = jnp.concatenate([bases.polynomial(z[:wages], self.instrument_degree), z[wages:]])
        return combine(whitener(cross(z, z * share))[0], z) * share
