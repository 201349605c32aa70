"""Wooldridge (2009): both stages of a proxy estimator in one step.

With c_t a polynomial in the state and the proxy,

    y_t = a + x_t'beta + gamma'c_t + noise                    (first equation)
    y_t = b + x_t'beta + g(gamma'c_{t-1}) + innovation + noise   (second equation)
"""

from typing import Literal

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from mcsim.estimators._panel import (
    PanelEstimator,
    PanelFit,
    Rows,
    elasticity_names,
    lag,
    now,
    orthonormal,
    paired,
)
from mcsim.model import DataError, Panel, Status, require
from mcsim.model.coercion import Count
from mcsim.numerics import bases, two_step
from mcsim.numerics.linalg import combine, cross, solve_redundant, standardize
from mcsim.numerics.regression import partial_out, regress

_START_SCALES = (1.0, 0.5, 2.0)


class Wooldridge(PanelEstimator):
    """The one-step proxy estimator, as a single 2SLS equation or as a GMM system.

    Attributes:
        form: `single` fits the second equation alone by 2SLS, with g(gamma'c) a free combination
            of c. `system` fits both by two-step GMM, with the instruments of footnote 19 of Hu,
            Huang and Sasaki. It starts from OLS, with the state's elasticities also halved and
            doubled, and the lowest criterion wins.
        first_stage_degree: The degree of c.
        law_degree: The degree of g in the system.
    """

    form: Literal["single", "system"] = "single"
    first_stage_degree: Count = 2
    law_degree: Count = 3

    def fit_panel(self, panel: Panel) -> PanelFit:
        require(panel, Panel, "state", "proxy", periods=2)
        rows = Rows(panel)
        variables = standardize(rows.stack((rows.state | rows.proxy).values()), rows.weight)[0]
        control = bases.polynomial(variables, self.first_stage_degree, lowest=1)
        return self._single(rows, control) if self.form == "single" else self._system(rows, control)

    def _single(self, rows: Rows, control: Array) -> PanelFit:
        # A proxy's lag is in the control, so as an input it needs the lag before that.
        gross = any(name in rows.proxy for name in rows.free)
        if gross and len(rows.y) < 3:
            raise DataError(
                "for gross output the single equation needs 3 periods. Use form=system."
            )
        later = now if gross else jnp.asarray
        weight = paired(paired(rows.weight)) if gross else paired(rows.weight)
        lags = [
            lag(lag(x)) if name in rows.proxy else later(lag(x)) for name, x in rows.free.items()
        ]
        current, exogenous = (
            later(now(rows.stack([rows.y, *rows.inputs.values()]))),
            later(lag(control)),
        )
        # The proxy responds to the controls, so their lag is part of lagged productivity.
        controls = later(jnp.concatenate([now(rows.controls), lag(rows.controls)]))
        columns = partial_out(jnp.stack([*current, *exogenous, *lags]), controls, weight)
        count = len(rows.inputs)
        fit = regress(
            columns[0],
            columns[1 : len(current) + len(exogenous)],
            instruments=columns[1 + len(rows.free) :],
            weight=weight,
        )
        return PanelFit(
            elasticity_names(rows.inputs),
            fit.coefficients[1 : 1 + count],
            fit.influence()[1 : 1 + count],
            Status.of(
                too_few_observations=weight.sum() <= len(fit.coefficients), singular=fit.singular
            ),
            weight.sum(),
            fitted={"productivity": rows.net_output(fit.coefficients[1 : 1 + count])},
        )

    def _system(self, rows: Rows, control: Array) -> PanelFit:
        weight, count, size = paired(rows.weight), len(rows.inputs), len(control)
        flexible = rows.stack(x for name, x in rows.free.items() if name not in rows.proxy)
        state = rows.stack(rows.state.values())
        powers = bases.IndexPowers(size, np.arange(self.law_degree + 1)[:, None])
        columns = jnp.concatenate([now(rows.stack([rows.y, *rows.inputs.values()])), now(control)])
        columns = jnp.concatenate(
            [partial_out(columns, now(rows.controls), weight), powers.basis(lag(control))]
        )
        past = [lag(flexible), lag(control)]
        instruments = [
            orthonormal(rows.pairs_without_controls(jnp.concatenate(own + past), weight), weight)
            for own in ([now(flexible), now(control)], [now(state)])
        ]
        products = [cross(z, columns) for z in instruments]
        ends = np.cumsum([count, size, 1])

        def residuals(point: Array) -> tuple[Array, Array]:
            """Both equations as combinations of the columns."""
            beta, gamma, constant, law = jnp.split(point, ends)
            net, expected = jnp.append(1.0, -beta), powers.combination(gamma, law)
            first = jnp.concatenate([net, -gamma, -constant, jnp.zeros(len(expected) - 1)])
            return first, jnp.concatenate([net, 0 * gamma, -expected])

        def moments(point: Array) -> Array:
            return jnp.concatenate([p @ r for p, r in zip(products, residuals(point), strict=True)])

        def by_firm(point: Array) -> Array:
            pairs = zip(instruments, residuals(point), strict=True)
            return jnp.concatenate([(z * combine(r, columns)).sum(axis=1) for z, r in pairs])

        slopes = regress(columns[0], columns[1 : 1 + count], weight=weight).coefficients[1:]
        on_control = products[0][:, 1 + count : 1 + count + size]
        starts = []
        for scale in _START_SCALES:
            beta = slopes * np.array([scale if name in rows.state else 1.0 for name in rows.inputs])
            net = products[0][:, : 1 + count] @ jnp.append(1.0, -beta)
            gamma = solve_redundant(on_control.T @ on_control, (on_control.T @ net)[:, None])[:, 0]
            starts.append(
                jnp.concatenate([beta, gamma, jnp.zeros(1), np.eye(self.law_degree + 1)[1]])
            )
        fit = two_step.two_step_gmm(moments, by_firm, jnp.stack(starts))
        return PanelFit(
            elasticity_names(rows.inputs),
            fit.point[:count],
            fit.influence[:count],
            Status.of(singular=fit.singular, not_converged=~fit.converged),
            weight.sum(),
            {"solutions": fit.solutions},
            {"j": fit.j_p_value},
            {"productivity": rows.net_output(fit.point[:count])},
        )
