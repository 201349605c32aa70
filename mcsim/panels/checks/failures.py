"""Why a fit on real data failed, and what to try."""

import math

import numpy as np

from mcsim.engine.single import SingleFit
from mcsim.estimators import ImperfectProxy, ImperfectProxyForest, Terc
from mcsim.estimators.latent_inputs._matching import MatchingEstimator
from mcsim.model import AnyEstimator, CrossSection, Panel, Status
from mcsim.panels.checks.matching import too_few_wages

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
    """In a sentence or two."""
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
    if isinstance(data, Panel):
        return _too_few_in_panel(method, data)
    if found.get("clusters", math.inf) < min(found.get("observations", 0), FEW_MARKETS):
        return f"{found['clusters']:.0f} markets are too few to cluster by. Set cluster=firm."
    if found.get("in_neither_group"):
        return "A group is too small. Name a control of 0 and 1, with --set group=NAME."
    if all(np.isfinite(x)[np.isfinite(data.output)].all() for x in data.inputs.values()):
        return "Every firm reports every input. Leave a cell empty where its input is latent."
    if isinstance(method, MatchingEstimator) and (cause := too_few_wages(method, data)):
        return cause
    pooling = " Small markets need scope=pooled." * (getattr(method, "scope", "pooled") != "pooled")
    return f"Too few rows are usable: each input needs reports at varied wages.{pooling}"


def lacks_exits(method: AnyEstimator, single: SingleFit, data: Panel | CrossSection) -> bool:
    """Whether a fit failed because it was to correct for exits, and there are none."""
    if single.status == Status.OK or not getattr(method, "exit_correction", False):
        return False
    return isinstance(data, Panel) and not np.asarray(data.exits)[:, :-1].any()


def _common_to_firms(panel: Panel) -> str:
    """Such a variable repeats period dummies, and is constant in a fit by period."""
    seen, names = np.asarray(panel.mask), []
    for name, column in (panel.free | panel.state | panel.instruments | panel.controls).items():
        values = np.ma.masked_array(np.asarray(column), ~seen)
        is_dummy = "=" in name and np.isin(values.compressed(), (0, 1)).all()
        if not is_dummy and not values.ptp(axis=0).any():
            names.append(name)
    return f" Within a period, all firms have the same {', '.join(names)}." * bool(names)


def _too_few_in_panel(method: AnyEstimator, panel: Panel) -> str:
    seen = np.asarray(panel.mask)
    lags = int((seen[:, 1:] & seen[:, :-1]).sum())
    if lags and isinstance(method, ImperfectProxy | ImperfectProxyForest):
        has_leaves = bool(getattr(method, "leaf_size", None))
        leaves = " Or leaf_size is too large for a tree to split." * has_leaves
        return (
            f"Too few of the {lags:,} lags are on one side of a cutoff. The proxy must vary, and "
            "cutoffs that you give must lie well inside its range, which for investment is that "
            f"of its ratio to the first state input.{leaves}"
        )
    if not isinstance(method, Terc):
        return "Too few rows are usable. Lags need consecutive periods."
    firms = seen[seen.sum(axis=1) > 1].sum(axis=0)
    needed = method._fewest_firms(panel)
    if not firms.any():
        return "Too few rows are usable: no firm is seen in two periods."
    thinnest = int(np.where(firms > 0, firms, np.inf).argmin())
    return (
        f"Each period needs {needed} firms that are seen in another too, and period "
        f"{thinnest + 1} of {len(firms)} has {firms[thinnest]}. "
        "Leave it out with --where, or lower the degree."
    )
