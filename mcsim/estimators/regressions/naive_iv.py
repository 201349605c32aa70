"""Pooled 2SLS, which is inconsistent when the elasticities vary with the inputs' determinants."""

import jax.numpy as jnp

from mcsim.estimators._panel import PanelEstimator, PanelFit, Rows
from mcsim.estimators.regressions.ols import linear_fit
from mcsim.model import DataError, Panel, require


class NaiveIv(PanelEstimator):
    """Pooled 2SLS of output on the inputs, with the panel's instruments for all of them."""

    def fit_panel(self, panel: Panel) -> PanelFit:
        require(panel, Panel, "instruments")
        rows = Rows(panel, weighted=True)
        if len(panel.instruments) < len(rows.inputs):
            raise DataError(
                f"it needs at least {len(rows.inputs)} instruments, one for each input."
            )
        instruments = rows.stack(map(rows.column, panel.instruments.values()))
        return linear_fit(rows, instruments=jnp.concatenate([instruments, rows.controls]))
