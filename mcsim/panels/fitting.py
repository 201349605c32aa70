"""`mcsim.fit`: an estimator on a frame, through the code that the simulations use."""

import dataclasses
from collections.abc import Sequence

import pandas as pd

from mcsim import catalog
from mcsim._runtime import standard_numbers
from mcsim.engine.single import SingleFit, fit_replication
from mcsim.estimators import OlleyPakes, Terc
from mcsim.model import (
    AnyEstimator,
    DataError,
    Panel,
    PythonEstimator,
    Sample,
    SettingError,
    Status,
)
from mcsim.model.coercion import coerce
from mcsim.model.description import rebuild
from mcsim.panels.by_row import fitted_rows, left_out
from mcsim.panels.cautions import cautions, flagged
from mcsim.panels.results import FitResult
from mcsim.panels.shaping import Roles, Shaped, as_cross_section, as_panel, pick_columns
from mcsim.study.options import Seed

Names = str | Sequence[str]


@standard_numbers()
def fit(
    frame: pd.DataFrame,
    estimator: AnyEstimator | str,
    *,
    output: str | None = None,
    id: str | None = None,
    time: str | None = None,
    free: Names = (),
    state: Names = (),
    proxy: Names = (),
    investment: str | None = None,
    controls: Names = (),
    instruments: Names = (),
    law_controls: Names = (),
    exit: str | None = None,
    wages: Names = (),
    shifters: Names = (),
    market: str | None = None,
    weights: str | None = None,
    log: bool = False,
    period_dummies: bool = False,
    time_step: float | None = None,
    seed: int = 0,
) -> FitResult:
    """Fit an estimator to real data. The arguments from `output` to `weights` name columns.

    Without any of them, a `PythonEstimator` gets the frame as it is.

    Args:
        frame: A row for each firm and period, in any order.
        estimator: An instance, or a name from `mcsim list`.
        output, free, state, proxy, controls, instruments, law_controls: See `mcsim.Panel`.
        id, time: The firm, and the period.
        investment: Log investment, with -inf for zero. Olley-Pakes takes it from `proxy` if it
            is not given.
        exit: 1 in a firm's last period before it leaves.
        wages, shifters, market: For a cross-section with partially latent inputs, which go under
            `free` and are missing where latent. See `mcsim.CrossSection`.
        weights: Sampling weights, for such a cross-section.
        log: Output, inputs, proxies, wages and investment are in levels.
        period_dummies: Add a control for each period but the first.
        time_step: The length of a period; by default the smallest step in `time`.
        seed: For bootstraps and the like.
    """
    if not isinstance(frame, pd.DataFrame):
        raise DataError(
            f"fit takes a pandas DataFrame, not a {type(frame).__name__}. See mcsim.read_table."
        )
    method = (
        rebuild({"_target_": catalog.target_of("estimators", estimator)})
        if isinstance(estimator, str)
        else estimator
    )
    if not isinstance(method, AnyEstimator):
        raise SettingError(
            f"estimator must be a name or an instance of mcsim.Estimator, not {method!r}."
        )
    if method.oracle:
        raise DataError(
            f"{type(method).__name__} is an oracle: it needs latent values, which real data lack."
        )
    lists = free, state, proxy, controls, instruments, law_controls, wages, shifters
    seed = coerce("seed", seed, Seed)
    if output is None:
        others = *lists, id, time, investment, exit, market, weights, log, period_dummies, time_step
        if any(others) or not isinstance(method, PythonEstimator):
            raise SettingError("Name the column of output, as in output='y' or --output y.")
        return _plain_result(
            method, fit_replication(method, "fit", Sample(frame), seed, 0, 0), frame
        )
    roles = Roles(output, id, time, investment, exit, market, *lists, weights)
    if weights and not roles.wages:
        raise DataError("Only the estimators of cross-sections, which need --wages, take weights.")
    if period_dummies and isinstance(method, Terc):
        raise DataError("Terc fits each period separately, so it needs no period dummies.")
    if isinstance(method, OlleyPakes) and investment is None and len(roles.proxy) == 1:
        roles = dataclasses.replace(roles, investment=roles.proxy[0], proxy=())
    table = pick_columns(frame, roles.columns())
    shaped = (
        as_cross_section(table, roles, log)
        if roles.wages
        else as_panel(table, roles, log, period_dummies, time_step)
    )
    single = fit_replication(method, "fit", Sample(shaped.data), seed, 0, 0)
    return _result(method, single, shaped, roles, frame.index)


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
        dropped[_why_unused(method, data)] = complete - used
    rows, upper = fitted_rows(single, index, shaped), by_column("upper")
    return FitResult(
        estimator=method,
        status=single.status,
        estimate=by_column("estimate"),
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
            *cautions(method, single, shaped, columns),
            *left_out(single, rows),
        ],
        productivity=rows.get("productivity"),
        data=data,
        _fitted_productivity=single.fitted["productivity"] if "productivity" in rows else None,
        fitted=rows,
        _df=next(iter(single.named("df").values()), None),
    )


def _why_unused(method: AnyEstimator, data: object) -> str:
    if not isinstance(data, Panel):
        return "too few firms of each type in the market, or no wage"
    if isinstance(method, OlleyPakes):
        return "no investment"
    return (
        "the firm lacks the other periods that the method needs (the row may still serve as a lag)"
    )
