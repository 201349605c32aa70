"""Olley and Pakes (1996): positive investment rises with productivity, given the state.

The first stage gives the free inputs' elasticities. The second minimises the squared residuals of
y - l'beta_l - k'beta_k - g(lagged productivity).
"""

from mcsim.estimators._panel import PanelFit, Rows
from mcsim.estimators.one_proxy._control_function import LeastSquaresStage
from mcsim.model import Panel, require


class OlleyPakes(LeastSquaresStage):
    """Investment as the proxy, on the rows where it is positive."""

    _proxy_is_investment = True
    _why_unused = "no investment"

    def fit_panel(self, panel: Panel) -> PanelFit:
        require(panel, Panel, "state", "investment", periods=2)
        rows = Rows(panel, weighted=True)
        investment, invested = rows.log_investment()
        return self.two_stages(
            rows, proxies=[investment], deferred=list(rows.state), usable=invested
        )
