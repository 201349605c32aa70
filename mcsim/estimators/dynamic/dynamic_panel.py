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
from mcsim.estimators.dynamic._instruments import Lags
from mcsim.model import DataError, Panel, Status, require
from mcsim.model.errors import unknown
from mcsim.model.settings.coercion import Count
from mcsim.numerics import solvers, strength
from mcsim.numerics.linalg import invert_gram, whitener
from mcsim.numerics.p_values import chisquare_p_value, normal_p_value

_PERSISTENCES = (0.0, 0.5, 0.95)  # at the starts of the minimum distance


class DynamicPanel(PanelEstimator):
    """Difference and system GMM, for a firm effect and AR(1) productivity, without a proxy.

    Period effects are always in the model. Controls are exogenous and enter with their lags. A
    coefficient of theirs that is not identified, as if one never changes, is 0 and has no error.
    The tests are `j`, `common_factor`, and `ar1` and so on of the differenced residuals. The last
    of those, whose order is `first_lag`, must not reject.

    Attributes:
        system: Add the equations in levels.
        first_lag: The nearest level that serves as an instrument; in the system, the difference a
            period later does too. 2 is valid only if output has no transitory noise.
        last_lag: The furthest; by default all. In a long panel, limit it.
        steps: 2 reweights efficiently, and has Windmeijer's errors.
        restricted: Impose the common factor. Otherwise `lag_<input>` and `lag_output` are free.
        demean: Take each period's means out of the data; by default in the system alone. Without
            it the system, and any fit with missing rows, depends on the units of the data.
        collapse: One instrument for each variable and lag, in place of one for each period too.
        exogenous: The inputs that are unrelated to the shocks of all periods. Their differences
            are their own instruments.
        outside_instruments: Add the differences of the panel's instruments, if it has any.
    """

    system: bool = True
    first_lag: Count = 3
    last_lag: Count | None = None
    steps: Literal[1, 2] = 2
    restricted: bool = True
    demean: bool | None = None
    collapse: bool = False
    exogenous: tuple[str, ...] = ()
    outside_instruments: bool = True

    _periods = "effects"

    def check(self) -> None:
        super().check()
        if not 2 <= self.first_lag <= (self.last_lag or self.first_lag):
            raise ValueError("first_lag must be at least 2, and last_lag at least first_lag.")

    def fit_panel(self, panel: Panel) -> PanelFit:
        require(panel, Panel, periods=self.first_lag + 1 + (not self.system))
        rows = Rows(panel, weighted=True)
        equations = self._equations(rows)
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
            names += [*map(_lag_of, rows.inputs), "lag_output"]
        controls = elasticity_names(panel.controls)
        if not self.restricted:
            controls += map(_lag_of, panel.controls)
        effects, their_influence = _of_controls(equations, step)
        serial = {}
        for order in range(1, min(self.first_lag + 1, equations.differenced)):
            total, parts = _linear_gmm.serial_correlation(equations, step, order)
            serial[f"ar{order}"] = total / jnp.linalg.norm(clustered(panel, parts[None]))
        used = counted(equations.weight[equations.differenced * self.system :])
        firms = counted(equations.weight.sum(axis=0))
        return PanelFit(
            [*names, *controls],
            jnp.append(slopes, effects[: len(controls)]),
            jnp.concatenate([influence, their_influence[: len(controls)]]),
            Status.of(
                too_few_observations=used <= len(step.point),
                singular=failed,
                not_converged=self.restricted & ~common.converged,
            ),
            used,
            {
                "firms": firms,
                "instruments": first.rank,
                "too_many_instruments": first.rank > firms,
                "j_statistic": hansen,
                "j_df": first.spare,
                **rivals,
                **{f"{name}_statistic": value for name, value in serial.items()},
                **strength.diagnostics(
                    _linear_gmm.conditional_f(equations, first, to_slopes, inputs)
                ),
            },
            {
                **{name: normal_p_value(value) for name, value in serial.items()},
                # With no more firms than coefficients, the statistic is zero whatever the data.
                "j": chisquare_p_value(jnp.where(second.spare > 0, hansen, jnp.nan), first.spare),
                "common_factor": chisquare_p_value(common.value, inputs),
            },
            {"productivity": rows.net_output(slopes[:inputs])},
        )

    def _equations(self, rows: Rows) -> Equations:
        if absent := set(self.exogenous) - rows.inputs.keys():
            raise DataError(f"exogenous: {unknown('input', min(absent), rows.inputs)}")
        given = rows.panel.instruments.values() if self.outside_instruments else ()
        outside = rows.stack(map(rows.column, given))
        (periods, firms), exogenous = rows.y.shape, len(set(self.exogenous))
        lags = Lags(periods, self.system, self.first_lag, self.last_lag, self.collapse)
        shifters = periods - 2 + self.system + 2 * len(rows.controls)
        lags.refuse_too_many(
            variables=len(rows.inputs) + 1 - exogenous,
            others=shifters + exogenous + (1 + self.system) * (exogenous + len(outside)),
            parameters=2 * len(rows.inputs) + 1 + shifters,
            firms=firms,
            steps=self.steps,
        )
        demean = self.system if self.demean is None else self.demean
        return Equations(rows, lags, self.exogenous, outside, demean)


def _lag_of(name: str) -> str:
    return "lag_output_input" if name == "output" else f"lag_{name}"


def _of_controls(equations: Equations, step: _linear_gmm.GmmStep) -> tuple[Array, Array]:
    """Their coefficients and then their lags', in their own units, with each firm's part."""
    scale = jnp.tile(equations.scale_of_controls, 2)
    own = slice(len(step.point) - len(scale), None)
    identified = step.identified[own]
    return (
        jnp.where(identified, step.point[own] / scale, 0.0),
        jnp.where(identified[:, None], step.influence[own] / scale[:, None], jnp.nan),
    )


def _implied(point: Array) -> Array:
    """The free coefficients, from the elasticities and rho."""
    return jnp.concatenate([point[:-1], -point[-1] * point[:-1], point[-1:]])


def _common_factor(slopes: Array, influence: Array) -> tuple[solvers.Searched, Array, Array]:
    """The minima of the distance, best first; its derivatives; and the covariance's rank."""
    root, rank = whitener(influence @ influence.T)

    def from_start(rho: Array) -> solvers.Searched:
        start = jnp.append(slopes[: len(slopes) // 2], rho)
        return solvers.least_squares(lambda point: root @ (_implied(point) - slopes), start)

    found = jax.vmap(from_start)(jnp.array(_PERSISTENCES))
    rule = _minima.SelectionRule(lambda point: point[:-1], lambda point: point[-1], has_roots=False)
    order = rule.order(found, found.value)
    minima = found.take(order)
    jacobian = root @ jax.jacfwd(_implied)(minima.point[0])
    return minima, invert_gram(jacobian.T @ jacobian)[0] @ jacobian.T @ root, rank
