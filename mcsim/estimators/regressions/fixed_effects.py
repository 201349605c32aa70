"""The within estimator, which is consistent if productivity is constant within firms."""

import jax.numpy as jnp

from mcsim.estimators._panel import PanelEstimator, PanelFit, Rows, counted, elasticity_names
from mcsim.model import Panel, Status, require
from mcsim.numerics.linalg import weighted_mean
from mcsim.numerics.regression import regress


class FixedEffects(PanelEstimator):
    """Least squares on deviations from each firm's means."""

    def fit_panel(self, panel: Panel) -> PanelFit:
        require(panel, Panel, periods=2)
        rows = Rows(panel, weighted=True)
        weight = rows.weight * ((rows.weight > 0).sum(axis=0) > 1)
        total = weight.sum(axis=0)
        levels = jnp.concatenate([rows.stack([rows.y, *rows.inputs.values()]), rows.controls])
        sums = (levels * weight).sum(axis=1, keepdims=True)
        within = levels - sums / jnp.where(total > 0, total, 1)
        fit = regress(within[0], within[1:], weight=weight)
        # What is left of a variable that never changes within a firm is rounding noise.
        left = weighted_mean(within[1:] ** 2, weight)
        fixed = left <= 1e-24 * weighted_mean(levels[1:] ** 2, weight)
        return PanelFit(
            elasticity_names([*rows.inputs, *panel.controls]),
            fit.coefficients[1:],
            fit.influence()[1:],
            Status.of(singular=fit.singular | fixed.any()),
            counted(weight),
            fitted={"productivity": rows.net_output(fit.coefficients[1:])},
        )
