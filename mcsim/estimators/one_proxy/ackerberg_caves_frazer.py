"""Ackerberg, Caves and Frazer (2015): the first stage only removes the noise in output.

All elasticities come from E[innovation | state, lagged free inputs] = 0. These moments have a
spurious exact root near (beta_l, beta_k) = (1, 0), where implied productivity is little more than
the wage. The criterion cannot tell the roots apart; persistence does.
"""

from mcsim.estimators._panel import PanelFit, Rows, lag, now
from mcsim.estimators.one_proxy._control_function import ControlFunction
from mcsim.model import Panel, require


class AckerbergCavesFrazer(ControlFunction):
    """All elasticities from the second stage, so that labour may depend on the proxy's shocks.

    Attributes:
        overidentify: Add the lagged state to the instruments.
    """

    overidentify: bool = False

    def fit_panel(self, panel: Panel) -> PanelFit:
        require(panel, Panel, "state", "proxy", periods=2)
        rows = Rows(panel)
        lagged = rows.inputs if self.overidentify else rows.free
        return self.two_stages(
            rows,
            proxies=[x for name, x in rows.proxy.items() if name not in rows.inputs],
            deferred=list(rows.inputs),
            usable=rows.weight,
            instruments=[*map(now, rows.state.values()), *map(lag, lagged.values())],
            noiseless=True,
        )
