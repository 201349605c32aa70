"""Bang, Gao, Postlewaite and Sieg, section 3.2: y = F(x; alpha) + u + e, by GMM on imputed inputs.

The variance is that of the linear model, with the derivative of F in place of each elasticity.
"""

from collections.abc import Callable, Mapping

import jax
import jax.numpy as jnp
from jaxtyping import Array, PRNGKeyArray

from mcsim.estimators import _minima
from mcsim.estimators.latent_inputs._columns import stack_columns
from mcsim.estimators.latent_inputs._errors import Clusters
from mcsim.estimators.latent_inputs._matching import Matched, MatchingEstimator
from mcsim.model import CrossSection, DataError, Estimate, Status
from mcsim.model.settings.coercion import Count
from mcsim.numerics import strength, two_step
from mcsim.numerics.linalg import combine, cross, invert_gram, stored, weighted_mean, whitener
from mcsim.numerics.p_values import counted_chisquare_p_value
from mcsim.numerics.regression import regress

_CES_CURVATURES = (-1.0, 0.1, 0.7)


def ces(parameters: Mapping[str, Array], inputs: Mapping[str, Array]) -> Array:
    """alpha_0 + (returns / rho) log(weight X_1^rho + (1 - weight) X_2^rho)."""
    first, second = inputs.values()
    rho = parameters["rho"]
    # This form keeps its digits as rho goes to zero, the Cobb-Douglas limit.
    aggregate = second + jnp.log1p(parameters["weight"] * jnp.expm1(rho * (first - second))) / rho
    return parameters["alpha_0"] + parameters["returns"] * aggregate


def _in_original_units(point: Array, origin: Array) -> Array:
    """The parameters of `ces` for the inputs, from those for the inputs less `origin`."""
    intercept, returns, weight, rho, *others = point
    gap = -rho * (origin[0] - origin[1])
    excess = weight * jnp.expm1(gap)
    intercept += returns * (jnp.log1p(excess) / rho - origin[1])
    return jnp.stack([intercept, returns, weight * jnp.exp(gap) / (1 + excess), rho, *others])


def _j_test(jacobian: Array, scores: Array) -> Array:
    """The p-value that the weights of these clusters would give, after one linear step."""
    root, rank = whitener(scores @ scores.T)
    moments, slopes = root @ scores.sum(axis=1), root @ jacobian
    left = moments - slopes @ invert_gram(slopes.T @ slopes)[0] @ (slopes.T @ moments)
    return counted_chisquare_p_value(left @ left, rank - jacobian.shape[1], len(root))


class MatchedGmm(MatchingEstimator):
    """Two-step GMM for a nonlinear outcome, CES by default, after imputing latent inputs.

    Attributes:
        function: F(parameters, inputs), both by name. By default the CES function.
        start: Where the search starts, for a function of your own. For CES it starts from
            matched TSLS with three curvatures. `weight` and `alpha_0` must depend on the inputs'
            units, and `returns` and `rho` do not.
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
            and self.instrument_degree > self._usual_degree
        ):
            raise ValueError(
                "instrument_degree cannot exceed degree: the variance "
                "needs the first stage to span the instruments."
            )

    def fit(self, data: CrossSection, key: PRNGKeyArray) -> Estimate:
        matched = self.match(data)
        share = matched.weight / matched.weight.sum()
        # In other units the weight of a CES function can lie very near 0 or 1, so it is fitted to
        # the inputs' deviations from their means.
        origin = weighted_mean(matched.inputs, share) * (self.function is None)
        x = (matched.inputs - origin) * (share > 0)
        (own, starts) = self._starts(matched, x)
        z = matched.sieve_instruments(self.instrument_degree)
        controls = stack_columns(data.controls.values(), share.shape)
        names = [*own, *(f"beta_{name}" for name in data.controls)]
        starts = jnp.pad(starts, ((0, 0), (0, len(controls))))
        if len(z) < len(names):
            raise DataError(
                f"{len(z)} instruments cannot identify {names}. Raise instrument_degree."
            )

        def predict(point: Array, inputs: Array) -> Array:
            named = (
                dict(zip(own, point, strict=False)),
                dict(zip(data.inputs, inputs, strict=True)),
            )
            return (self.function or ces)(*named) + combine(point[len(own) :], controls)

        def residual(point: Array) -> Array:
            return jnp.where(share > 0, self.dependent(matched) - predict(point, x), 0.0)

        def elasticities(point: Array) -> Array:
            return jax.grad(lambda x: predict(point, x).sum())(x)

        def scores(point: Array, within: int | None = None) -> Array:
            noisy = residual(point) + self.first_stage_noise(matched, elasticities(point))
            return strength.by_cluster(z, noisy * share, within)

        def reported(point: Array) -> Array:
            return point if self.function else _in_original_units(point, origin.ravel())

        rule = _minima.SelectionRule(
            lambda point: weighted_mean(elasticities(point), share).ravel()
        )
        # The weights are by firm in any case: few markets would estimate them poorly.
        fit = two_step.two_step_gmm(
            lambda point: cross(stored(residual(point) * share)[None], z)[0],
            scores,
            starts,
            rule,
        )
        clusters = Clusters.of(self.cluster, matched.weight)
        influence, j_p_value = fit.influence, fit.j_p_value
        if clusters.within is not None:
            influence = influence.reshape(-1, *share.shape).sum(axis=-1)
            j_p_value = _j_test(fit.jacobian, scores(fit.point, clusters.within))
        statistics = strength.conditional_f(
            fit.jacobian,
            fit.root,
            lambda direction: [jax.jvp(residual, (fit.point,), (direction,))[1]],
            *([z], share, len(names), clusters.within),
        )
        influence = jax.jacfwd(reported)(fit.point) @ influence
        ends = jax.vmap(reported)(fit.minima.point)
        return Estimate(
            dict(zip(names, ends[0], strict=True)),
            dict(zip(names, clusters.std_error(influence), strict=True)),
            covariance=clusters.covariance(influence),
            status=Status.of(
                too_few_observations=clusters.number <= len(z),
                singular=fit.singular,
                not_converged=~fit.converged,
            ),
            df=clusters.df(len(names)),
            p_value={"j": j_p_value},
            diagnostics={
                "admissible": _minima.is_admissible(rule.elasticities(fit.point)),
                **_minima.rivals(fit.minima, fit.statistics, names, ends),
                **strength.diagnostics(statistics),
                "clusters": clusters.number,
                **matched.diagnostics,
            },
            fitted=matched.fitted(
                data, elasticities(fit.point), matched.expected_output - predict(fit.point, x)
            ),
            fitted_mask=matched.usable,
        )

    def _starts(self, matched: Matched, x: Array) -> tuple[list[str], Array]:
        if self.start is not None:
            return list(self.start), jnp.array([list(self.start.values())])
        if len(matched.inputs) != 2:
            raise DataError("the CES function takes two inputs. Give your own `function`.")
        intercept, first, second = regress(
            matched.output, x, instruments=matched.instruments, weight=matched.weight
        ).coefficients
        weight = jnp.clip(first / (first + second), 0.05, 0.95)
        starts = [[intercept, first + second, weight, rho] for rho in _CES_CURVATURES]
        return ["alpha_0", "returns", "weight", "rho"], jnp.array(starts)
