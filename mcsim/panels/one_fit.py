"""One estimator on one set of rows."""

import dataclasses
import math
import re
from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy import stats

from mcsim.engine.single import SingleFit, fit_replication
from mcsim.estimators import DynamicPanel, GandhiNavarroRivers, OlleyPakes, Terc, TwoGroupTest
from mcsim.model import AnyEstimator, DataError, Panel, Sample, Status, TraceError
from mcsim.model.data import flexible_input
from mcsim.panels.by_row import fitted_rows, left_out, on_all_rows
from mcsim.panels.cautions import cautions, flagged
from mcsim.panels.markups import markups
from mcsim.panels.results import FitResult, ReturnsToScale
from mcsim.panels.roles import Roles
from mcsim.panels.shaping import Reading, Shaped, as_cross_section, as_panel
from mcsim.panels.two_groups import with_group_as_category, with_group_dummy
from mcsim.panels.unused import without_effect

_FILTERED = "the filter leaves it out"


@dataclass(frozen=True)
class Request:
    """What all fits of one call share. There are no roles if the estimator takes the frame."""

    roles: Roles | None
    reading: Reading
    share_of: str | None
    seed: int
    notes: list[str]


def fit_rows(
    method: AnyEstimator,
    table: pd.DataFrame,
    chosen: np.ndarray,
    leaves: np.ndarray,
    request: Request,
) -> FitResult:
    """Fit the chosen rows, of which `leaves` marks the exits. The result is aligned with all."""
    if not chosen.any():
        raise DataError(" ".join(["No row meets the filter.", *request.notes]))
    subset, filtered = table if chosen.all() else table[chosen], int((~chosen).sum())
    if request.roles is None:
        single = fit_replication(method, "fit", Sample(subset), request.seed, 0, 0)
        result = _plain_result(method, single, subset)
    else:
        result = _fit_with_roles(method, subset, leaves[chosen], request.roles, request)
    fitted = on_all_rows(result.fitted.set_axis(np.flatnonzero(chosen)), table.index)
    return dataclasses.replace(
        result,
        rows=len(table),
        dropped=({_FILTERED: filtered} if filtered else {}) | result.dropped,
        warnings=[*request.notes, *result.warnings],
        fitted=fitted,
        productivity=fitted.get("productivity"),
    )


def _fit_with_roles(
    method: AnyEstimator, table: pd.DataFrame, leaves: np.ndarray, roles: Roles, request: Request
) -> FitResult:
    reading, notes = request.reading, []
    if reading.period_dummies and isinstance(method, Terc):
        raise DataError("Terc fits each period separately, so it needs no period dummies.")
    if reading.period_dummies and isinstance(method, DynamicPanel):
        reading = dataclasses.replace(reading, period_dummies=False)
        notes.append("--period-dummies has no effect: DynamicPanel always has period effects.")
    if isinstance(method, OlleyPakes) and roles.investment is None and len(roles.proxy) == 1:
        roles = dataclasses.replace(roles, investment=roles.proxy[0], proxy=())
    flexible = None
    if roles.share:
        advice = f"Say whose share {roles.share!r} is, with --share-of and a free input."
        flexible = flexible_input(roles.free, roles.proxy, request.share_of, advice)
    if isinstance(method, GandhiNavarroRivers):
        reading = dataclasses.replace(reading, needs_share=True)
        method = method._replace({"flexible": flexible} if request.share_of else {})
        flexible = method.flexible or flexible
    if roles.wages:
        method, roles = _with_market_clusters(method, roles)
        if isinstance(method, TwoGroupTest):
            roles = with_group_as_category(method, table, roles)
        shaped = as_cross_section(table, roles, reading.log)
        if isinstance(method, TwoGroupTest):
            method, notes = with_group_dummy(method, shaped.data, roles)
    else:
        shaped = as_panel(table, roles, reading, leaves)
    single = fit_replication(method, "fit", Sample(shaped.data), request.seed, 0, 0)
    if flexible and single.status == Status.OK:
        found = markups(single, shaped.data, flexible)
        single = dataclasses.replace(single, fitted=single.fitted | found)
        notes += [f"--share has no effect: there is no elasticity of {flexible}."] * (not found)
    shaped.notes += [*notes, *without_effect(method, single, roles, request.seed)]
    return _result(method, single, shaped, roles, table.index)


def _with_market_clusters(method: AnyEstimator, roles: Roles) -> tuple[AnyEstimator, Roles]:
    if roles.cluster is None:
        return method, roles
    if roles.cluster != roles.market or not hasattr(method, "cluster"):
        raise DataError(
            f"{type(method).__name__} cannot honour --cluster {roles.cluster}. In a cross-section, "
            "the matched estimators can cluster by the column that is under --market."
        )
    return method._replace({"cluster": "market"}), dataclasses.replace(roles, cluster=None)


def _covariance(single: SingleFit, names: list[str]) -> pd.DataFrame:
    if single.covariance is None or not names:
        return pd.DataFrame()
    if single.covariance.shape != (len(names),) * 2:
        raise TraceError(
            f"Estimate.covariance has shape {single.covariance.shape}, for {len(names)} estimates."
        )
    return pd.DataFrame(single.covariance, names, names)


def _returns_to_scale(
    estimate: dict[str, float], covariance: pd.DataFrame, inputs: list[str], df: float | None
) -> ReturnsToScale | None:
    terms = inputs if estimate.keys() >= set(inputs) else ["returns"]  # as the CES function has
    if not estimate.keys() >= set(terms):
        return None
    total = sum(estimate[name] for name in terms)
    variance = math.nan if covariance.empty else covariance.loc[terms, terms].to_numpy().sum()
    error = math.sqrt(variance) if variance > 0 else math.nan
    return ReturnsToScale(
        total, error, float(2 * stats.t.sf(abs(total - 1) / error, df or math.inf))
    )


def _plain_result(method: AnyEstimator, single: SingleFit, frame: pd.DataFrame) -> FitResult:
    succeeded, diagnostics = single.status == Status.OK, single.named("diagnostics")
    named = {
        v: single.named(v) if succeeded else {}
        for v in ("estimate", "std_error", "p_value", "lower", "upper")
    }
    rows = fitted_rows(single, frame.index)
    warnings = [*flagged(method, diagnostics), *left_out(single, rows)]
    return FitResult(
        estimator=method,
        status=single.status,
        estimate=named["estimate"],
        std_error=named["std_error"],
        interval={name: (lower, named["upper"][name]) for name, lower in named["lower"].items()},
        p_value=named["p_value"],
        observations=int(diagnostics.pop("observations", len(frame))),
        diagnostics=diagnostics,
        rows=len(frame),
        firms=len(frame),
        dropped={},
        warnings=warnings if succeeded else [single.status.label],
        productivity=rows.get("productivity"),
        data=frame,
        covariance=_covariance(single, list(named["estimate"])),
        fitted=rows,
    )


def _result(
    method: AnyEstimator, single: SingleFit, shaped: Shaped, roles: Roles, index: pd.Index
) -> FitResult:
    data, succeeded = shaped.data, single.status == Status.OK
    if isinstance(data, Panel):
        columns = {f"beta_{name}": name for name in (*data.free, *data.state, *data.controls)}
    else:
        columns = {f"alpha_{at}": name for at, name in enumerate(roles.free, 1)}
        columns |= {f"beta_{name}": name for name in data.controls}
        # As in alpha_1_q25 and alpha_1_difference.
        for name in single.named("estimate"):
            stem, _, ending = name.rpartition("_")
            if (
                stem in columns
                and name not in columns
                and re.fullmatch(r"q[\d.]+|difference", ending)
            ):
                columns[name] = f"{columns[stem]}_{ending}"

    def by_column(variable: str) -> dict[str, float]:
        # Another parameter gives way to a column of the same name.
        clashes = {name: f"{name} (parameter)" for name in columns.values()}
        named = single.named(variable).items() if succeeded else ()
        return {(clashes | columns).get(name, name): value for name, value in named}

    diagnostics, complete = single.named("diagnostics"), int(shaped.kept.sum())
    if "set_share" in single.variables and succeeded:
        diagnostics["set_share"] = float(single.variables["set_share"][1])
    used, dropped = int(diagnostics.pop("observations", complete)), dict(shaped.dropped)
    if used < complete:
        why = _why_unused(method, data) if used or succeeded else "the fit failed"
        dropped[why] = complete - used
    rows, upper = fitted_rows(single, index, shaped), by_column("upper")
    estimate, df = by_column("estimate"), next(iter(single.named("df").values()), None)
    covariance, inputs = _covariance(single, list(estimate)), [*roles.free, *roles.state]
    mask = np.asarray(data.mask) if isinstance(data, Panel) else None
    return FitResult(
        estimator=method,
        status=single.status,
        estimate=estimate,
        std_error=by_column("std_error"),
        interval={name: (lower, upper[name]) for name, lower in by_column("lower").items()},
        p_value=single.named("p_value") if succeeded else {},
        diagnostics=diagnostics,
        observations=used,
        rows=len(index),
        firms=len(data.output),
        dropped=dropped,
        warnings=[
            *shaped.notes,
            *cautions(method, single, shaped.data, columns),
            *left_out(single, rows),
        ],
        productivity=rows.get("productivity"),
        data=data,
        _fitted_productivity=single.fitted["productivity"] if "productivity" in rows else None,
        fitted=rows,
        _df=df,
        covariance=covariance,
        returns_to_scale=_returns_to_scale(estimate, covariance, inputs, df),
        periods=None if mask is None else int(mask.any(axis=0).sum()),
        lags=None if mask is None else int((mask[:, 1:] & mask[:, :-1]).sum()),
        _cluster=roles.cluster,
    )


def _why_unused(method: AnyEstimator, data: object) -> str:
    if isinstance(method, TwoGroupTest):
        return "in neither group, or too few firms of each type"
    if not isinstance(data, Panel):
        return "too few firms of each type in the market, or no wage"
    if isinstance(method, OlleyPakes):
        return "no investment"
    return (
        "the firm lacks the other periods that the method needs (the row may still serve as a lag)"
    )
