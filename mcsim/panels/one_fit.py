"""One estimator on one set of rows."""

import dataclasses
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from mcsim.engine.back_ends import Placement
from mcsim.engine.single import SingleFit, fit_replication
from mcsim.model import AnyEstimator, DataError, Panel, Sample, Status
from mcsim.model.real_data import RealDataAdvice, advice_of
from mcsim.panels.aggregates import Firms
from mcsim.panels.assembly import plain_result, result_with_roles, without_omitted
from mcsim.panels.by_row import on_all_rows, without_negative_rows
from mcsim.panels.checks.unused import without_effect
from mcsim.panels.markups import input_of_share, markups
from mcsim.panels.period_effects import differing_periods, with_period_effects
from mcsim.panels.prepare.conventions import Reading
from mcsim.panels.prepare.shaping import Shaped, as_cross_section, as_panel
from mcsim.panels.prepare.two_groups import control_of_group, with_group_as_category
from mcsim.panels.results import FitResult
from mcsim.panels.roles import Roles

_FILTERED = "the filter leaves it out"


@dataclass(frozen=True)
class Request:
    """What all fits of one call share. There are no roles if the estimator takes the frame."""

    frame: pd.DataFrame
    roles: Roles | None
    reading: Reading
    share_of: str | None
    seed: int
    placement: Placement
    notes: list[str]


def fit_rows(
    method: AnyEstimator,
    table: pd.DataFrame,
    group: np.ndarray,
    chosen: np.ndarray,
    leaves: np.ndarray,
    request: Request,
) -> FitResult:
    """Fit a group's chosen rows, where `leaves` marks the exits. The result has all of its rows."""
    used = group & chosen
    if not used.any():
        raise DataError(" ".join(["No row meets the filter.", *request.notes]))
    subset, filtered = table if used.all() else table[used], int((group & ~chosen).sum())
    if request.roles is None:
        single = _fit(method, subset, request)
        result = plain_result(method, single, subset)
    else:
        result = _fit_with_roles(method, subset, used, leaves[used], request.roles, request)
    fitted = on_all_rows(result.fitted.set_axis(np.flatnonzero(chosen[group])), table.index[group])
    return dataclasses.replace(
        result,
        rows=int(group.sum()),
        dropped=({_FILTERED: filtered} if filtered else {}) | result.dropped,
        warnings=[*request.notes, *result.warnings],
        fitted=fitted,
        productivity=fitted.get("productivity"),
    )


def _fit(method: AnyEstimator, data: object, request: Request) -> SingleFit:
    sample, seed = Sample(data), request.seed
    fits = fit_replication(method, "fit", sample, seed, 0, 0, placement=request.placement)
    if len(fits) > 1:
        raise DataError(
            f"{type(method).__name__} returns the methods {', '.join(fits)}, and a fit to real "
            "data shows one. Return one Estimate, chosen by a setting."
        )
    return next(iter(fits.values()))


def _fit_with_roles(
    method: AnyEstimator,
    table: pd.DataFrame,
    used: np.ndarray,
    leaves: np.ndarray,
    roles: Roles,
    request: Request,
) -> FitResult:
    advice = advice_of(method)
    reading, notes = _reading_for(method, request.reading)
    if advice._proxy_is_investment and roles.investment is None and len(roles.proxy) == 1:
        roles = dataclasses.replace(roles, investment=roles.proxy[0], proxy=())
    flexible = None
    if roles.share and not roles.wages:
        named = request.share_of or getattr(method, "flexible", None)
        flexible = input_of_share(roles, named, request.frame.columns, advice._models_share)
    if advice._models_share:
        method = method._replace({"flexible": flexible})
    if roles.wages:
        method, roles, shaped = _as_markets(method, table, roles, reading)
    else:
        shaped = as_panel(table, roles, reading, leaves)
    single = _fit(method, shaped.data, request)
    notes += without_effect(method, single, roles, request.seed)
    if single.status != Status.OK:
        shaped.notes += notes
        return result_with_roles(method, single, shaped, roles, table.index)

    single, omitted = without_omitted(single, shaped.data.controls)
    own = single.fitted
    if isinstance(shaped.data, Panel):
        if advice._inverts_proxy and not reading.period_dummies:
            notes += differing_periods(shaped.data, _proxies(method, shaped.data, roles))
        single = dataclasses.replace(
            single, fitted=own | with_period_effects(method, single, shaped.data)
        )
    if flexible:
        if not (found := markups(single, shaped.data, flexible)):
            notes.append(f"--share has no effect: there is no elasticity of {flexible}.")
        single = dataclasses.replace(single, fitted=single.fitted | found)
    single, negative = without_negative_rows(single, shaped, [*roles.free, *roles.state])
    shaped.notes += [*notes, *omitted, *negative]
    result = result_with_roles(method, single, shaped, roles, table.index)
    if not isinstance(shaped.data, Panel):
        return result
    if advice._models_share:
        single.fitted.pop("markup")
    return dataclasses.replace(
        result,
        share_of=flexible,
        _firms=Firms.of(single, shaped, request.frame, np.flatnonzero(used), reading.log),
        _fitted_productivity=own["productivity"] - own.get("period_effect", 0)
        if "productivity" in result.fitted
        else None,
    )


def _reading_for(method: AnyEstimator, reading: Reading) -> tuple[Reading, list[str]]:
    """The user's options as they apply to this estimator, and a note of any that does not."""
    advice, name, notes = advice_of(method), type(method).__name__, []
    if reading.period_dummies and advice._periods == "apart":
        raise DataError(f"{name} fits each period separately, so it needs no period dummies.")
    if reading.period_dummies and advice._periods == "effects":
        reading = dataclasses.replace(reading, period_dummies=False)
        notes.append(f"--period-dummies has no effect: {name} always has period effects.")
    return dataclasses.replace(reading, needs_share=advice._models_share), notes


def _as_markets(
    method: Any, table: pd.DataFrame, roles: Roles, reading: Reading
) -> tuple[AnyEstimator, Roles, Shaped]:
    """A cross-section. Its clusters and groups reach the estimator as settings."""
    if roles.cluster is not None:
        if roles.cluster != roles.market or not hasattr(method, "cluster"):
            raise DataError(
                f"{type(method).__name__} cannot honour --cluster {roles.cluster}. In a "
                "cross-section, the matched estimators can cluster by the column that is under "
                "--market."
            )
        method = method._replace({"cluster": "market"})
        roles = dataclasses.replace(roles, cluster=None)
    compares_groups = advice_of(method)._compares_groups
    if compares_groups:
        roles = with_group_as_category(method.group, table, roles)
    shaped = as_cross_section(table, roles, reading)
    if compares_groups:
        method = method._replace({"group": control_of_group(method.group, shaped.data, roles)})
    if isinstance(method, RealDataAdvice):
        method = method._for_markets(shaped.data)
    return method, roles, shaped


def _proxies(method: AnyEstimator, panel: Panel, roles: Roles) -> dict[str, np.ndarray]:
    """Those that the estimator inverts, in logs."""
    if not advice_of(method)._proxy_is_investment:
        return {name: np.asarray(x) for name, x in panel.proxy.items()}
    with np.errstate(divide="ignore"):
        return {str(roles.investment): np.log(np.asarray(panel.investment))}
