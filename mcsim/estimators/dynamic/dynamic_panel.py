"""Arellano and Bond (1991), and Blundell and Bond (1998, 2000).

With a firm effect, and productivity that is an AR(1) with persistence rho,

    y = x'beta - rho (lag x)'beta + rho lag y + period effect + firm effect + error.

Differences remove the firm effect, and earlier levels instrument them. The system adds the levels,
instrumented by earlier differences, which must then be unrelated to the firm effect. The
coefficients are first fitted freely; minimum distance then imposes the common factor rho.
"""

from typing import Literal

import jax
import jax.numpy as jnp
from jaxtyping import Array

from mcsim.estimators import _minima
from mcsim.estimators._panel import (
    PanelEstimator,
    PanelFit,
    Rows,
    clustered,
    counted,
    elasticity_names,
)
from mcsim.estimators.dynamic import _linear_gmm
from mcsim.estimators.dynamic._equations import Equations
from mcsim.model import Panel, Status, require
from mcsim.model.coercion import Count
from mcsim.numerics import solvers, strength
from mcsim.numerics.linalg import invert_gram, whitener
from mcsim.numerics.p_values import chisquare_p_value, normal_p_value

_PERSISTENCES = (0.0, 0.5, 0.95)  # at the starts of the minimum distance


class DynamicPanel(PanelEstimator):
    """Difference and system GMM, for a firm effect and AR(1) productivity, without a proxy.

    All inputs are endogenous. Period effects are always in the model. Controls are exogenous and
    enter with their lags; their coefficients are not reported. The tests are `j`,
    `common_factor`, and `ar1` and so on of the differenced residuals. The last of those, whose
    order is `first_lag`, must not reject.

    Attributes:
        system: Add the equations in levels.
        first_lag: The nearest level that serves as an instrument; in the system, the difference a
            period later does too. 2 is valid only if output has no transitory noise.
        last_lag: The furthest; by default all. In a long panel, limit it.
        steps: 2 reweights efficiently, and has Windmeijer's errors.
        restricted: Impose the common factor. Otherwise `lag_<input>` and `lag_output` are free.
        demean: Take each period's means out of the data. Without it the system, and any fit with
            missing rows, depends on the units of the data.
    """

    system: bool = True
    first_lag: Count = 3
    last_lag: Count | None = None
    steps: Literal[1, 2] = 2
    restricted: bool = True
    demean: bool = True

    def check(self) -> None:
        super().check()
        if not 2 <= self.first_lag <= (self.last_lag or self.first_lag):
            raise ValueError("first_lag must be at least 2, and last_lag at least first_lag.")

    def fit_panel(self, panel: Panel) -> PanelFit:
        require(panel, Panel, periods=self.first_lag + 1 + (not self.system))
        rows = Rows(panel, weighted=True)
        equations = Equations(rows, self.system, self.first_lag, self.last_lag, self.demean)
        first, second, hansen = _linear_gmm.both_steps(equations)
        step, inputs = first if self.steps == 1 else second, len(rows.inputs)
        slopes, influence = step.point[: equations.slopes], step.influence[: equations.slopes]
        minima, through, covariance_rank = _common_factor(slopes, clustered(panel, influence))
        common = minima.take(0)
        names, to_slopes, rivals = elasticity_names(rows.inputs), jnp.eye(len(slopes)), {}
        failed = step.singular | first.singular
        if self.restricted:
            names, slopes, influence = [*names, "rho"], common.point, through @ influence
            to_slopes = jax.jacfwd(_implied)(slopes)
            failed |= covariance_rank < equations.slopes
            rivals = _minima.rivals(minima, minima.value, names, minima.point)
        else:
            names += [
                *(f"lag_{name}{'_input' * (name == 'output')}" for name in rows.inputs),
                "lag_output",
            ]
        serial = {}
        for order in range(1, min(self.first_lag + 1, equations.differenced)):
            total, parts = _linear_gmm.serial_correlation(equations, step, order)
            serial[f"ar{order}"] = total / jnp.linalg.norm(clustered(panel, parts[None]))
        used = counted(equations.weight[equations.differenced * self.system :])
        return PanelFit(
            names,
            slopes,
            influence,
            Status.of(
                too_few_observations=used <= len(step.point),
                singular=failed,
                not_converged=self.restricted & ~common.converged,
            ),
            used,
            {
                "instruments": first.rank,
                "j_statistic": hansen,
                **rivals,
                **{f"{name}_statistic": value for name, value in serial.items()},
                **strength.diagnostics(
                    _linear_gmm.conditional_f(equations, first, to_slopes, inputs)
                ),
            },
            {
                **{name: normal_p_value(value) for name, value in serial.items()},
                "j": chisquare_p_value(hansen, second.spare),
                "common_factor": chisquare_p_value(common.value, inputs),
            },
            {"productivity": rows.net_output(slopes[:inputs])},
        )


def _implied(point: Array) -> Array:
    """The free coefficients, from the elasticities and rho."""
    return jnp.concatenate([point[:-1], -point[-1] * point[:-1], point[-1:]])


def _common_factor(slopes: Array, influence: Array) -> tuple[solvers.Solution, Array, Array]:
    """The minima of the distance, best first; its derivatives; and the covariance's rank."""
    root, rank = whitener(influence @ influence.T)

    def from_start(rho: Array) -> solvers.Solution:
        start = jnp.append(slopes[: len(slopes) // 2], rho)
        return solvers.least_squares(lambda point: root @ (_implied(point) - slopes), start)

    found = jax.vmap(from_start)(jnp.array(_PERSISTENCES))
    rule = _minima.Rule(lambda point: point[:-1], lambda point: point[-1], has_roots=False)
    order = rule.order(found, found.value)
    minima = found.take(order)
    jacobian = root @ jax.jacfwd(_implied)(minima.point[0])
    return minima, invert_gram(jacobian.T @ jacobian)[0] @ jacobian.T @ root, rank
