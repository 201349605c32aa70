"""Why a fit on real data failed, and what to try."""

import math

import numpy as np

from mcsim.engine.single import SingleFit
from mcsim.model import AnyEstimator, CrossSection, Panel, Status
from mcsim.model.real_data import advice_of

FEW_MARKETS = 12

_ADVICE = {
    Status.NOT_CONVERGED: "The search did not converge. Try a lower degree, or more starts.",
    Status.SINGULAR: (
        "The model is not identified on these data: a variable "
        "is constant, or collinear with others."
    ),
    Status.NOT_FINITE: "An estimate is not a finite number.",
}


def why_failed(method: AnyEstimator, single: SingleFit, data: Panel | CrossSection) -> str:
    """The likely cause of a failed fit, and what to try."""
    found = single.named("diagnostics")
    if lacks_exits(method, single, data):
        return (
            "No firm leaves before the last period, so there is no selection to correct for. "
            "Set exit_correction=false, or check the column of exits."
        )
    if found.get("too_many_instruments") and {"firms", "instruments"} <= found.keys():
        return (
            f"Only {found['firms']:,.0f} firms have the periods that the method needs, for "
            f"{found['instruments']:,.0f} instruments. Set steps=1, collapse=true and last_lag."
        )
    if single.status == Status.NOT_FINITE and found.get("unattained_rows"):
        return "At median inputs, no output has some percentile of productivity. Try degree=2."
    if single.status == Status.SINGULAR and isinstance(data, Panel):
        return _ADVICE[single.status] + _common_to_firms(data)
    if single.status != Status.TOO_FEW_OBSERVATIONS:
        return _ADVICE.get(single.status, single.status.label)
    return _too_few(method, data, found)


def _too_few(method: AnyEstimator, data: Panel | CrossSection, found: dict[str, float]) -> str:
    usual = "Too few rows are usable. Lags need consecutive periods."
    if isinstance(data, CrossSection):
        if found.get("clusters", math.inf) < min(found.get("observations", 0), FEW_MARKETS):
            return f"{found['clusters']:.0f} markets are too few to cluster by. Set cluster=firm."
        if found.get("in_neither_group"):
            return "A group is too small. Name a control of 0 and 1, with --set group=NAME."
        if all(np.isfinite(x)[np.isfinite(data.output)].all() for x in data.inputs.values()):
            return "Every firm reports every input. Leave a cell empty where its input is latent."
        usual = "Too few rows are usable: each input needs reports at varied wages."
    return advice_of(method)._why_too_few(data) or usual


def lacks_exits(method: AnyEstimator, single: SingleFit, data: Panel | CrossSection) -> bool:
    """Whether a fit failed because it was to correct for exits, and there are none."""
    if single.status == Status.OK or not getattr(method, "exit_correction", False):
        return False
    return isinstance(data, Panel) and not np.asarray(data.exits)[:, :-1].any()


def _common_to_firms(panel: Panel) -> str:
    """Name the variables that vary only by period, and so repeat the effects of the periods."""
    seen, names = np.asarray(panel.mask), []
    for name, column in (panel.free | panel.state | panel.instruments | panel.controls).items():
        values = np.ma.masked_array(np.asarray(column), ~seen)
        is_dummy = "=" in name and np.isin(values.compressed(), (0, 1)).all()
        if not is_dummy and not values.ptp(axis=0).any():
            names.append(name)
    return f" Within a period, all firms have the same {', '.join(names)}." if names else ""
