"""From what an estimator returned to a `FitResult`, under the names of the user's columns."""

import dataclasses
import math
import re
from collections.abc import Collection
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from mcsim.engine.single import SingleFit
from mcsim.model import AnyEstimator, Panel, Status, TraceError
from mcsim.model.real_data import advice_of
from mcsim.panels.by_row import fitted_rows, left_out
from mcsim.panels.checks.cautions import cautions, flagged
from mcsim.panels.checks.failures import lacks_exits
from mcsim.panels.prepare.shaping import Shaped
from mcsim.panels.results import FitResult, ReturnsToScale, level_of
from mcsim.panels.roles import Roles

_MOST_NAMES = 5


def _covariance(single: SingleFit, names: list[str]) -> pd.DataFrame:
    if single.covariance is None or not names:
        return pd.DataFrame()
    if single.covariance.shape != (len(names),) * 2:
        raise TraceError(
            f"Estimate.covariance has shape {single.covariance.shape}, for {len(names)} estimates."
        )
    return pd.DataFrame(single.covariance, names, names)


def _intervals(method: AnyEstimator, single: SingleFit) -> dict[str, tuple[float, float]]:
    """The estimator's own, and Wald's for each other estimate that has an error."""
    if single.status != Status.OK:
        return {}
    estimate, df, upper = (single.named(name) for name in ("estimate", "df", "upper"))
    intervals = {}
    for name, error in single.named("std_error").items():
        degrees = np.nan_to_num(df.get(name, math.nan), nan=math.inf)
        half = float(special.stdtrit(degrees, (1 + level_of(method)) / 2)) * error
        if math.isfinite(half):
            intervals[name] = estimate[name] - half, estimate[name] + half
    return intervals | {name: (lower, upper[name]) for name, lower in single.named("lower").items()}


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
        total, error, float(2 * special.stdtr(df or math.inf, -abs(total - 1) / error))
    )


def plain_result(method: AnyEstimator, single: SingleFit, frame: pd.DataFrame) -> FitResult:
    """The result of an estimator that took the frame as it is."""
    succeeded, diagnostics = single.status == Status.OK, single.named("diagnostics")
    named = {v: single.named(v) if succeeded else {} for v in ("estimate", "std_error", "p_value")}
    rows = fitted_rows(single, frame.index)
    warnings = [*flagged(method, diagnostics), *left_out(single, rows)]
    return FitResult(
        estimator=method,
        status=single.status,
        estimate=named["estimate"],
        std_error=named["std_error"],
        interval=_intervals(method, single),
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


def result_with_roles(
    method: AnyEstimator, single: SingleFit, shaped: Shaped, roles: Roles, index: pd.Index
) -> FitResult:
    """The result of a fit to a `Panel` or a `CrossSection`. `index` is that of the rows."""
    data, succeeded = shaped.data, single.status == Status.OK
    columns = _columns_of_parameters(single, data, roles)

    def by_column(named: dict[str, Any]) -> dict[str, Any]:
        # Another parameter gives way to a column of the same name.
        names = {name: f"{name} (parameter)" for name in columns.values()} | columns
        return {names.get(name, name): value for name, value in named.items() if succeeded}

    diagnostics, complete = single.named("diagnostics"), int(shaped.kept.sum())
    if "set_share" in single.variables and succeeded:
        diagnostics["set_share"] = float(single.variables["set_share"][1])
    used, dropped = int(diagnostics.pop("observations", complete)), dict(shaped.dropped)
    if used < complete:
        why = _why_unused(method, data) if used or succeeded else "the fit failed"
        dropped[why] = complete - used
    rows = fitted_rows(single, index, shaped)
    estimate = by_column(single.named("estimate"))
    df = next(iter(single.named("df").values()), None)
    covariance, inputs = _covariance(single, list(estimate)), [*roles.free, *roles.state]
    mask = np.asarray(data.mask) if isinstance(data, Panel) else None
    return FitResult(
        estimator=method,
        status=single.status,
        estimate=estimate,
        std_error=by_column(single.named("std_error")),
        interval=by_column(_intervals(method, single)),
        p_value=single.named("p_value") if succeeded else {},
        diagnostics=diagnostics,
        observations=used,
        rows=len(index),
        firms=int(diagnostics.pop("firms", len(data.output))),
        dropped=dropped,
        warnings=[
            *shaped.notes,
            *cautions(method, single, shaped.data, columns),
            *left_out(single, rows),
        ],
        productivity=rows.get("productivity"),
        data=data,
        fitted=rows,
        _df=df,
        covariance=covariance,
        returns_to_scale=_returns_to_scale(estimate, covariance, inputs, df),
        periods=None if mask is None else int(mask.any(axis=0).sum()),
        lags=None if mask is None else int((mask[:, 1:] & mask[:, :-1]).sum()),
        _cluster=roles.cluster,
        _dummies=shaped.dummies,
        _outcome="no exits" if lacks_exits(method, single, data) else None,
    )


def _columns_of_parameters(single: SingleFit, data: Any, roles: Roles) -> dict[str, str]:
    if isinstance(data, Panel):
        return {f"beta_{name}": name for name in (*data.free, *data.state, *data.controls)}
    columns = {f"alpha_{at}": name for at, name in enumerate(roles.free, 1)}
    columns |= {f"beta_{name}": name for name in data.controls}
    for name in single.named("estimate"):  # as in alpha_1_q25 and alpha_1_difference
        stem, _, ending = name.rpartition("_")
        if stem in columns and name not in columns and re.fullmatch(r"q[\d.]+|difference", ending):
            columns[name] = f"{columns[stem]}_{ending}"
    return columns


def without_omitted(single: SingleFit, controls: Collection[str]) -> tuple[SingleFit, list[str]]:
    """The fit without the controls' coefficients that are 0 for want of identification; a note."""
    estimate, error = single.named("estimate"), single.named("std_error")
    own = {f"{kind}_{name}" for kind in ("beta", "lag") for name in controls}
    omitted = [n for n in estimate if n in own and estimate[n] == 0 and math.isnan(error.get(n, 0))]
    if not omitted or single.covariance is None:
        return single, []
    variables, kept = dict(single.variables), [name not in omitted for name in estimate]
    for variable in ("estimate", "std_error"):
        named = {n: x for n, x in single.named(variable).items() if n not in omitted}
        variables[variable] = {"parameter": list(named)}, np.array(list(named.values()))
    shown = ", ".join(name.removeprefix("beta_") for name in omitted[:_MOST_NAMES])
    more = ", ..." if len(omitted) > _MOST_NAMES else ""
    note = f"The coefficients of {shown}{more} are not identified, and are left out."
    covariance = single.covariance[np.ix_(kept, kept)]
    return dataclasses.replace(single, variables=variables, covariance=covariance), [note]


def _why_unused(method: AnyEstimator, data: object) -> str:
    if own := advice_of(method)._why_unused:
        return own
    if not isinstance(data, Panel):
        return "too few firms of each type in the market, or no wage"
    return (
        "the firm lacks the other periods that the method needs (the row may still serve as a lag)"
    )
