"""Ackerberg, Caves and Frazer (2015): the first stage only removes the noise in output.

All elasticities come from E[innovation | state, lagged free inputs] = 0. These moments have a
spurious exact root near (beta_l, beta_k) = (1, 0), where implied productivity is little more than
the wage. The criterion cannot tell the roots apart; persistence does.
"""

from typing import Literal

from mcsim.estimators._degrees import of_both_stages
from mcsim.estimators._panel import PanelFit, Rows, lag, now
from mcsim.estimators.one_proxy._control_function import ControlFunction
from mcsim.estimators.one_proxy._translog import fit_translog
from mcsim.model import Panel, require


class AckerbergCavesFrazer(ControlFunction):
    """All elasticities from the second stage, so that labour may depend on the proxy's shocks.

    Attributes:
        overidentify: Add the lagged state to the instruments.
        form: `translog` adds the squares and products of the inputs, as in `translog_l_k`. The
            elasticities are then averages over the rows, with Wald's intervals and no bounds.
    """

    overidentify: bool = False
    form: Literal["cobb_douglas", "translog"] = "cobb_douglas"

    def check(self) -> None:
        super().check()
        plain = self.selection == "admissible" and self.interval != "criterion"
        if self.form == "translog" and (self.exit_correction or not plain):
            raise ValueError(
                "form=translog has no exit correction, other selection or criterion interval."
            )
        if self.form == "translog" and self.first_stage_degree == 1:
            raise ValueError("form=translog needs a first_stage_degree of 2 or more.")

    def fit_panel(self, panel: Panel) -> PanelFit:
        require(panel, Panel, "state", "proxy", periods=2)
        rows = Rows(panel, weighted=True)
        proxies = [x for name, x in rows.proxy.items() if name not in rows.inputs]
        if self.form == "translog":
            starts = self._starts(rows, list(rows.inputs))
            degrees = of_both_stages(rows, self.first_stage_degree, self.law_degree)
            return fit_translog(rows, proxies, starts, degrees, self.overidentify)
        lagged = rows.inputs if self.overidentify else rows.free
        return self.two_stages(
            rows,
            proxies=proxies,
            deferred=list(rows.inputs),
            usable=rows.weight,
            instruments=[*map(now, rows.state.values()), *map(lag, lagged.values())],
            noiseless=True,
        )
