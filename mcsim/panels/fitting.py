"""`mcsim.fit`: an estimator on a frame, through the code that the simulations use."""

import dataclasses
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from mcsim import catalog
from mcsim.engine.back_ends import Placement
from mcsim.engine.devices import Device
from mcsim.engine.jax_settings import standard_numbers
from mcsim.engine.jobs import Compile
from mcsim.model import AnyEstimator, DataError, PythonEstimator, SettingError
from mcsim.model.real_data import is_built_in
from mcsim.model.settings.coercion import Count, coerce
from mcsim.model.settings.rebuilding import rebuild
from mcsim.panels.by_row import on_all_rows
from mcsim.panels.one_fit import Request, fit_rows
from mcsim.panels.prepare.calendars import DateOrder
from mcsim.panels.prepare.categories import kept_apart, labelled
from mcsim.panels.prepare.codes import Codes, refuse_likely_code
from mcsim.panels.prepare.conventions import Ids, Reading
from mcsim.panels.prepare.exits import exits
from mcsim.panels.prepare.filters import rows_where, words_of
from mcsim.panels.prepare.periods import locate
from mcsim.panels.prepare.values import numbers
from mcsim.panels.read.delimited import tidy_name
from mcsim.panels.results import FitResult
from mcsim.panels.roles import NAMING, Roles, pick_columns
from mcsim.panels.side_by_side import Fits
from mcsim.study.options import Seed

Names = str | Sequence[str]
Named = AnyEstimator | str

_MOST_GROUPS = 500
_MOST_LABELS = 5


@standard_numbers()
def fit(
    frame: pd.DataFrame,
    estimator: Named | Sequence[Named] | Mapping[str, Named],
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
    cluster: str | None = None,
    share: str | None = None,
    share_of: str | None = None,
    categorical: Names = (),
    by: Names = (),
    where: Names = (),
    log: bool = False,
    period_dummies: bool = False,
    time_step: float | None = None,
    date_order: DateOrder | None = None,
    periods_per_year: int | None = None,
    ids: Ids | None = None,
    missing: Any = None,
    zero_investment: float | None = None,
    seed: int = 0,
    compile: Compile = "auto",
    device: Device = "auto",
) -> Any:
    """Fit an estimator to real data. The arguments from `output` to `by` name columns.

    Without any of them, a `PythonEstimator` gets the frame as it is. The result has the estimates,
    their errors, intervals and covariance, values by row, and the methods `aggregate_productivity`
    and `aggregate_markups`. With `by` or several estimators it is a `Fits`.

    Args:
        frame: A row for each firm and period, in any order.
        estimator: An instance, or a name from `mcsim list`. Or several, in a list or by label.
        output, free, state, proxy, controls, instruments, law_controls: See `mcsim.Panel`.
        id, time: The firm, and the period.
        investment: Log investment, with -inf for zero. Olley-Pakes takes it from `proxy` if it
            is not given.
        exit: 1 in a firm's last period before it leaves, or the year of its exit.
        wages, shifters, market: For a cross-section with partially latent inputs, which go under
            `free` and are missing where latent. See `mcsim.CrossSection`.
        weights: Sampling weights.
        cluster: Groups of whole firms by which to cluster the errors.
        share: The log of a flexible input's cost over revenue. It gives markups by row.
        share_of: That input, unless the names tell, as with `share_l`, or only one can be meant.
        categorical: Controls that get a dummy for each value. Text and labelled codes do anyway.
        by: Fit each group of rows apart.
        where: Conditions on the rows, such as "year >= 2010 and sector != 'wood'".
        log: Output, inputs, proxies, wages, investment and the share are in levels.
        period_dummies: Add a control for each period but the first.
        time_step: The length of a period; by default the smallest step in `time`.
        date_order: `dmy`, `mdy` or `ymd`, for dates that leave it open.
        periods_per_year: For times such as 201902, if they leave it open.
        ids: Whether 7 and 007 are one firm, as `numbers`, or two, as `text`.
        missing: Values that stand for a missing one: -999, a list, or a mapping by column.
            `"none"` says that a column has no such codes.
        zero_investment: The value that stands for no investment, such as a log of 0.
        seed: For bootstraps and the like.
        compile: As in `run`. By default only a fit to much data is compiled.
        device: As in `run`. By default only a fit that would take a CPU a minute uses a GPU.
    """
    if not isinstance(frame, pd.DataFrame):
        raise DataError(
            f"fit takes a pandas DataFrame, not a {type(frame).__name__}. See mcsim.read_table."
        )
    one_each = {"output": output, "id": id, "time": time, "investment": investment, "exit": exit}
    one_each |= {"market": market, "weights": weights, "cluster": cluster, "share": share}
    listed = {"free": free, "state": state, "proxy": proxy, "controls": controls}
    _check_names(one_each, listed | {"categorical": categorical, "by": by, "where": where})
    several, by, where = isinstance(estimator, list | tuple | Mapping), _listed(by), _listed(where)
    methods = _methods(estimator if several else [estimator])
    lists = free, state, proxy, controls, instruments, law_controls, wages, shifters
    later = weights, cluster, share, categorical
    reading = Reading(
        log,
        period_dummies,
        time_step,
        coerce("date_order", date_order, DateOrder | None),
        coerce("periods_per_year", periods_per_year, Count | None),
        coerce("ids", ids, Ids | None),
        coerce("zero_investment", zero_investment, float | None),
        Codes.of(missing),
    )
    pick_columns(frame, reading.missing.columns)
    if output is None:
        has_options = dataclasses.replace(reading, missing=Codes()) != Reading()
        others = *lists, *later, id, time, investment, exit, market, share_of, has_options
        if any(others) or not all(isinstance(each, PythonEstimator) for each in methods.values()):
            raise SettingError("Name the column of output, as in output='y' or --output y.")
        frame = reading.missing.applied(frame, map(str, frame.columns))
        roles, table, notes = None, frame, []
    else:
        roles = Roles(output, id, time, investment, exit, market, *lists, *later)
        frame = reading.missing.applied(
            frame, [*roles.columns(*NAMING), *_only_filtered(frame, roles, by, where)]
        )
        table = pick_columns(frame, roles.columns())
        notes = list(_misplaced(roles, reading, share_of))
    chosen = np.ones(len(frame), bool)
    for condition in where:
        met, remarks = rows_where(frame, condition, None if time_step else time, reading)
        if met.all():
            remarks = [*remarks, f"The filter {condition!r} leaves out no row."]
        chosen, notes = chosen & met, notes + remarks
    if roles:
        _refuse_codes_that_pass(frame, chosen, _only_filtered(frame, roles, by, where), reading)
    seed, placement = coerce("seed", seed, Seed), Placement.of(compile, device)
    request = Request(frame, roles, reading, share_of, seed, placement, notes)
    leaves = np.zeros(len(frame), bool)
    if roles and not roles.wages and any(map(_may_use_exits, methods.values())):
        # From all rows, since a firm that moves to another group has not left.
        leaves = exits(table, roles, locate(table, roles, reading), log)
    if not (several or by):
        return fit_rows(
            next(iter(methods.values())), table, np.ones_like(chosen), chosen, leaves, request
        )
    groups = _groups(pick_columns(frame, by), chosen, notes) if by else {"": np.ones_like(chosen)}
    return _fit_each(methods, several, groups, table, chosen, leaves, request)


def _check_names(one_each: Mapping[str, Any], listed: Mapping[str, Any]) -> None:
    for role, given in {**one_each, **listed}.items():
        is_data = isinstance(given, pd.Series | pd.DataFrame | np.ndarray) or callable(given)
        if is_data or (role in one_each and isinstance(given, list | tuple)):
            wanted = "a condition as text" if role == "where" else "the name of a column"
            raise SettingError(f"{role} takes {wanted}, not a {type(given).__name__}.")


def _listed(names: Names | None) -> list[str]:
    return [names] if isinstance(names, str) else list(names or ())


def _only_filtered(frame: pd.DataFrame, roles: Roles, by: list[str], where: list[str]) -> list[str]:
    """The columns that a condition names, and that have no other use."""
    in_use = {name.casefold() for name in [*roles.columns(), *by]}
    names = {name.casefold() for condition in where for name in words_of(condition)} - in_use
    return [name for name in map(tidy_name, frame.columns) if name.casefold() in names]


def _refuse_codes_that_pass(
    frame: pd.DataFrame, chosen: np.ndarray, names: list[str], reading: Reading
) -> None:
    """A code for a missing value must not meet a filter, as an age of -999 meets `age < 10`."""
    for name in names:
        table = pick_columns(frame, [name])
        try:
            column = numbers(table, [name])[name]
        except DataError:  # it holds words
            continue
        # A few distinct numbers are labels, among which 99 is as good as any.
        if len(np.unique(column)) > _MOST_LABELS and not reading.missing.are_ruled_out(name):
            refuse_likely_code(table[name], np.where(chosen, column, np.nan), may_be_zero=True)


def _methods(given: Any) -> dict[str, AnyEstimator]:
    """The estimators by label."""
    if not isinstance(given, Mapping):
        labels = [each if isinstance(each, str) else type(each).__name__ for each in given]
        if len(set(labels)) < len(labels):
            raise SettingError(
                f"The estimators {labels} need distinct labels. Give them as a dict."
            )
        given = dict(zip(labels, given, strict=True))
    if not given:
        raise SettingError("Give at least one estimator.")
    return {str(label): _method(each) for label, each in given.items()}


def _method(estimator: Any) -> AnyEstimator:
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
    return method


def _may_use_exits(method: AnyEstimator) -> bool:
    return getattr(method, "exit_correction", not is_built_in(method))


def _misplaced(roles: Roles, reading: Reading, share_of: str | None) -> Iterator[str]:
    of_panels = {
        "id": roles.id,
        "time": roles.time,
        "exit": roles.exit,
        **vars(reading),
        "log": None,
        "missing": None,
    }
    given = of_panels if roles.wages else {"market": roles.market, "shifters": roles.shifters}
    for name in filter(given.get, given):
        flag, side = name.replace("_", "-"), "with" if roles.wages else "without"
        yield f"--{flag} has no effect on a fit {side} --wages."
    if reading.zero_investment is not None and not (roles.investment or roles.proxy or roles.wages):
        yield "--zero-investment has no effect without --investment."
    if share_of and not roles.share:
        yield "--share-of has no effect without --share."


def _groups(keys: pd.DataFrame, chosen: np.ndarray, notes: list[str]) -> dict[str, np.ndarray]:
    """The rows of each group that has a chosen one, by its name."""
    found = [labelled(keys, name) for name in keys]
    notes += [note for pair in zip(keys, found, strict=True) for note in kept_apart(*pair)]
    codes = np.array([each.codes for each in found]).T
    known = (codes >= 0).all(axis=1)
    if lost := int((chosen & ~known).sum()):
        notes.append(f"{lost:,} rows are in no group, since {' or '.join(keys)} is missing.")
    if not len(distinct := np.unique(codes[chosen & known], axis=0)):
        raise DataError(" ".join(["No row meets the filter and has a group.", *notes]))
    if len(distinct) > _MOST_GROUPS:
        raise DataError(f"--by makes {len(distinct):,} groups, and the limit is {_MOST_GROUPS}.")
    return {
        ", ".join(each.names[code] for each, code in zip(found, row, strict=True)): (
            codes == row
        ).all(axis=1)
        for row in distinct
    }


def _fit_each(
    methods: Mapping[str, AnyEstimator],
    several: bool,
    groups: Mapping[str, np.ndarray],
    table: pd.DataFrame,
    chosen: np.ndarray,
    leaves: np.ndarray,
    request: Request,
) -> Fits:
    """A fit that is refused must not cost the others, so it becomes a result that has failed."""
    results: dict[Any, FitResult] = {}
    parts, refusals = [], []
    for label, method in methods.items():
        by_row = []
        for group, rows in groups.items():
            try:
                result = fit_rows(method, table, rows, chosen, leaves, request)
            except DataError as error:
                result = FitResult._refused(method, int(rows.sum()), str(error))
                refusals.append(error)
            else:
                by_row.append(result.fitted.set_axis(np.flatnonzero(rows)))
            results[(label, group) if several and group else group or label] = result
        joined = on_all_rows(pd.concat(by_row or [pd.DataFrame()]), table.index)
        parts.append(joined.add_prefix(f"{label}_" if several else "").reset_index(drop=True))
    if len(refusals) == len(results):
        raise refusals[0]
    return Fits(results, pd.concat(parts, axis=1).set_axis(table.index))
