"""Wooldridge (2009): both stages of a proxy estimator in one step.

With c_t a polynomial in the state and the proxy,

    y_t = a + x_t'beta + gamma'c_t + noise                    (first equation)
    y_t = b + x_t'beta + g(gamma'c_{t-1}) + innovation + noise   (second equation)
"""

from typing import Literal

import jax.numpy as jnp
from jaxtyping import Array

from mcsim.estimators import _minima
from mcsim.estimators._criterion_interval import CriterionEstimator, Objective
from mcsim.estimators._degrees import of_both_stages
from mcsim.estimators._panel import (
    PanelFit,
    Rows,
    clustered,
    counted,
    elasticity_names,
    lag,
    linear_strength,
    now,
    paired,
)
from mcsim.estimators.one_proxy._system import System
from mcsim.model import DataError, Panel, Status, require
from mcsim.model.settings.coercion import Count
from mcsim.numerics import bases, solvers, two_step
from mcsim.numerics.linalg import standardize
from mcsim.numerics.regression import partial_out, regress


class Wooldridge(CriterionEstimator):
    """The one-step proxy estimator, as a GMM system or as a single 2SLS equation.

    Attributes:
        form: `system` fits both equations by two-step GMM, with the instruments of footnote 19 of
            Hu, Huang and Sasaki. It starts from OLS, with the state's elasticities also halved and
            doubled. `single` fits the second alone by 2SLS, with g(gamma'c) a free combination of
            c, as prodest does. That needs a lag of labour that predicts it, and has Wald's
            intervals.
        first_stage_degree: The degree of c. By default it grows with the firms, as in `lp`.
        law_degree: The same for g, in the system.
    """

    form: Literal["single", "system"] = "system"
    first_stage_degree: Count | None = None
    law_degree: Count | None = None

    def fit_panel(self, panel: Panel) -> PanelFit:
        require(panel, Panel, "state", "proxy", periods=2)
        rows = Rows(panel, weighted=True)
        variables = standardize(rows.stack((rows.state | rows.proxy).values()), rows.weight)[0]
        degree, law_degree = of_both_stages(rows, self.first_stage_degree, self.law_degree)
        control = bases.polynomial(variables, degree, lowest=1)
        if self.form == "single":
            return self._single(rows, control)
        return self._system(rows, control, law_degree)

    def _remedy_for_flags(self) -> str:
        if self.form == "single":
            return "Use form=system, which does not rest on the lags of the free inputs."
        return ""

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
        current = later(now(rows.stack([rows.y, *rows.inputs.values()])))
        exogenous = later(lag(control))
        # The proxy responds to the controls, so their lag is part of lagged productivity.
        controls = later(jnp.concatenate([now(rows.controls), lag(rows.controls)]))
        columns = partial_out(jnp.stack([*current, *exogenous, *lags]), controls, weight)
        count = len(rows.inputs)
        x, z = columns[1 : len(current) + len(exogenous)], columns[1 + len(rows.free) :]
        fit = regress(columns[0], x, instruments=z, weight=weight)
        return PanelFit(
            elasticity_names(rows.inputs),
            fit.coefficients[1 : 1 + count],
            fit.influence()[1 : 1 + count],
            Status.of(
                too_few_observations=counted(weight) <= len(fit.coefficients), singular=fit.singular
            ),
            counted(weight),
            linear_strength(x, z, weight, count),
            fitted={"productivity": rows.net_output(fit.coefficients[1 : 1 + count])},
        )

    def _system(self, rows: Rows, control: Array, law_degree: int) -> PanelFit:
        system, names = System(rows, control, law_degree), elasticity_names(rows.inputs)
        rule = _minima.SelectionRule(lambda point: point[: len(names)])
        fit = two_step.two_step_gmm(system.moments, system.by_firm, system.starts(), rule)
        beta = fit.point[: len(names)]
        state = {n: at for at, n in enumerate(names) if at >= len(rows.free)}
        criterion = Objective.of_gmm(
            fit, system.moments, rule.contenders(fit.minima), solvers.UNBOUNDED
        )
        return PanelFit(
            names,
            beta,
            fit.influence[: len(names)],
            Status.of(singular=fit.singular, not_converged=~fit.converged),
            counted(system.weight),
            {
                "j_statistic": fit.j_statistic,
                "j_df": fit.overidentification,
                "admissible": _minima.is_admissible(beta),
                **_minima.rivals(
                    fit.minima, fit.statistics, names, fit.minima.point[:, : len(names)]
                ),
                **system.strength(fit),
            },
            {"j": fit.j_p_value},
            {"productivity": rows.net_output(beta)},
            limits=self._limits(criterion, state, clustered(rows.panel, fit.influence)),
        )
