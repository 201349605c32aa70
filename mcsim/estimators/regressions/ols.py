"""Least squares on the production function, which ignores that inputs respond to productivity."""

from typing import Literal

import jax.numpy as jnp
from jaxtyping import Array

from mcsim.estimators._panel import (
    PanelEstimator,
    PanelFit,
    Rows,
    counted,
    elasticity_names,
    linear_strength,
)
from mcsim.model import Panel, Status
from mcsim.numerics.regression import regress


def linear_fit(
    rows: Rows, periods: slice = slice(None), instruments: Array | None = None
) -> PanelFit:
    """Output on a constant, the inputs and the controls."""
    inputs = rows.stack(rows.inputs.values())
    x, weight = jnp.concatenate([inputs, rows.controls])[:, periods], rows.weight[periods]
    fit = regress(rows.y[periods], x, instruments=instruments, weight=weight)
    return PanelFit(
        ["intercept", *elasticity_names([*rows.inputs, *rows.panel.controls])],
        fit.coefficients,
        fit.influence(),
        Status.of(singular=fit.singular),
        counted(weight),
        {} if instruments is None else linear_strength(x, instruments, weight, len(inputs)),
        fitted={"productivity": rows.net_output(fit.coefficients[1:])},
    )


class Ols(PanelEstimator):
    """Pooled least squares.

    Attributes:
        periods: Use all periods, or only one.
    """

    periods: Literal["all", "first", "last"] = "all"

    def fit_panel(self, panel: Panel) -> PanelFit:
        periods = {"all": slice(None), "first": slice(1), "last": slice(-1, None)}[self.periods]
        return linear_fit(Rows(panel, weighted=True), periods)
