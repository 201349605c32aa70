"""Levinsohn and Petrin (2003): an intermediate input rises with productivity, given the state.

For value added the second stage is least squares, as in Olley and Pakes. For gross output the
proxy is an input that responds to this period's shock, so the second stage is GMM with the state
and the proxy's lag as instruments.
"""

from mcsim.estimators._panel import PanelFit, Rows, lag, now
from mcsim.estimators.one_proxy._control_function import LeastSquaresStage
from mcsim.model import Panel, require


class LevinsohnPetrin(LeastSquaresStage):
    """An intermediate input as the proxy, for value added or gross output.

    Attributes:
        overidentify: For gross output, add the lags of the other inputs to the instruments.
    """

    overidentify: bool = False

    def fit_panel(self, panel: Panel) -> PanelFit:
        require(panel, Panel, "state", "proxy", periods=2)
        rows = Rows(panel, weighted=True)
        gross = [name for name in rows.free if name in rows.proxy]
        lagged = rows.inputs if self.overidentify else gross
        instruments = [*map(now, rows.state.values()), *(lag(rows.inputs[name]) for name in lagged)]
        return self.two_stages(
            rows,
            proxies=[x for name, x in rows.proxy.items() if name not in rows.inputs],
            deferred=[*gross, *rows.state],
            usable=rows.weight,
            instruments=instruments if gross else None,
        )
