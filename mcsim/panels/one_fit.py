"""One estimator on one set of rows."""

import dataclasses
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import pandas as pd

from mcsim.engine.single import fit_replication
from mcsim.estimators import DynamicPanel, GandhiNavarroRivers, OlleyPakes, Terc, TwoGroupTest
from mcsim.estimators._criterion_interval import CriterionEstimator
from mcsim.estimators.latent_inputs._matching import MatchingEstimator
from mcsim.model import AnyEstimator, DataError, Panel, Sample, Status
from mcsim.panels.aggregates import Firms
from mcsim.panels.assembly import plain_result, result_with_roles, without_omitted
from mcsim.panels.by_row import on_all_rows, without_negative_rows
from mcsim.panels.checks.unused import without_effect
from mcsim.panels.markups import input_of_share, markups
from mcsim.panels.period_effects import differing_periods, with_period_effects
from mcsim.panels.prepare.conventions import Reading
from mcsim.panels.prepare.shaping import as_cross_section, as_panel
from mcsim.panels.prepare.two_groups import with_group_as_category, with_group_dummy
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
        single = fit_replication(method, "fit", Sample(subset), request.seed, 0, 0)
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


def _fit_with_roles(
    method: AnyEstimator,
    table: pd.DataFrame,
    used: np.ndarray,
    leaves: np.ndarray,
    roles: Roles,
    request: Request,
) -> FitResult:
    reading, notes, flexible = request.reading, [], None
    if reading.period_dummies and isinstance(method, Terc):
        raise DataError("Terc fits each period separately, so it needs no period dummies.")
    if reading.period_dummies and isinstance(method, DynamicPanel):
        reading = dataclasses.replace(reading, period_dummies=False)
        notes.append("--period-dummies has no effect: DynamicPanel always has period effects.")
    if isinstance(method, OlleyPakes) and roles.investment is None and len(roles.proxy) == 1:
        roles = dataclasses.replace(roles, investment=roles.proxy[0], proxy=())
    if roles.share and not roles.wages:
        named = request.share_of or getattr(method, "flexible", None)
        is_modelled = isinstance(method, GandhiNavarroRivers)
        flexible = input_of_share(roles, named, request.frame.columns, is_modelled)
    if isinstance(method, GandhiNavarroRivers):
        reading = dataclasses.replace(reading, needs_share=True)
        method = method._replace({"flexible": flexible})
    if roles.wages:
        method, roles = _with_market_clusters(method, roles)
        if isinstance(method, TwoGroupTest):
            roles = with_group_as_category(method, table, roles)
        shaped = as_cross_section(table, roles, reading)
        if isinstance(method, MatchingEstimator):
            method = method._for_markets(np.bincount(shaped.place[0]), len(roles.free))
        if isinstance(method, TwoGroupTest):
            method, notes = with_group_dummy(method, shaped.data, roles)
    else:
        shaped = as_panel(table, roles, reading, leaves)
    single = fit_replication(method, "fit", Sample(shaped.data), request.seed, 0, 0)
    notes += without_effect(method, single, roles, request.seed)
    if single.status != Status.OK:
        shaped.notes += notes
        return result_with_roles(method, single, shaped, roles, table.index)

    single, omitted = without_omitted(single, shaped.data.controls)
    own = single.fitted
    if isinstance(shaped.data, Panel):
        notes += _of_periods(method, shaped.data, roles, reading)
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
    if isinstance(method, GandhiNavarroRivers):  # it assumes competition
        single.fitted.pop("markup")
    return dataclasses.replace(
        result,
        share_of=flexible,
        _firms=Firms.of(single, shaped, request.frame, np.flatnonzero(used), reading.log),
        _fitted_productivity=own["productivity"] - own.get("period_effect", 0)
        if "productivity" in result.fitted
        else None,
    )


def _of_periods(
    method: AnyEstimator, panel: Panel, roles: Roles, reading: Reading
) -> Iterator[str]:
    if reading.period_dummies or not isinstance(method, CriterionEstimator):
        return
    proxies = {name: np.asarray(x) for name, x in panel.proxy.items()}
    if isinstance(method, OlleyPakes):
        with np.errstate(divide="ignore"):
            proxies = {str(roles.investment): np.log(np.asarray(panel.investment))}
    if proxies:
        yield from differing_periods(panel, proxies)


def _with_market_clusters(method: AnyEstimator, roles: Roles) -> tuple[AnyEstimator, Roles]:
    if roles.cluster is None:
        return method, roles
    if roles.cluster != roles.market or not hasattr(method, "cluster"):
        raise DataError(
            f"{type(method).__name__} cannot honour --cluster {roles.cluster}. In a cross-section, "
            "the matched estimators can cluster by the column that is under --market."
        )
    return method._replace({"cluster": "market"}), dataclasses.replace(roles, cluster=None)
