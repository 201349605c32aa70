"""From the rows of a frame to a `Panel` or a `CrossSection`, with an account of each row."""

import dataclasses
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from mcsim import _runtime
from mcsim.model import CrossSection, DataError, Panel
from mcsim.model.errors import unknown
from mcsim.panels import values
from mcsim.panels.delimited import tidy_name
from mcsim.panels.periods import number_periods, times

_LISTS = ("free", "state", "proxy", "controls", "instruments", "law_controls", "wages", "shifters")
_ARRAYS_PER_CELL = 100


@dataclass(frozen=True)
class Roles:
    """The column or columns in each role."""

    output: str
    id: str | None = None
    time: str | None = None
    investment: str | None = None
    exit: str | None = None
    market: str | None = None
    free: Sequence[str] = ()
    state: Sequence[str] = ()
    proxy: Sequence[str] = ()
    controls: Sequence[str] = ()
    instruments: Sequence[str] = ()
    law_controls: Sequence[str] = ()
    wages: Sequence[str] = ()
    shifters: Sequence[str] = ()
    weights: str | None = None

    def __post_init__(self) -> None:
        for role in _LISTS:
            names = getattr(self, role)
            object.__setattr__(
                self, role, (names,) if isinstance(names, str) else tuple(names or ())
            )
        regressors = [self.output, *self.free, *self.state, *self.controls]
        for name in regressors:
            if regressors.count(name) > 1 or (name in self.proxy and name not in self.free):
                raise DataError(
                    f"The column {name!r} is named twice. Only a proxy may be a free input too."
                )

    def columns(self, *left_out: str) -> list[str]:
        """All columns that have a role."""
        held = (
            getattr(self, each.name)
            for each in dataclasses.fields(self)
            if each.name not in left_out
        )
        names = (name for role in held for name in (role if isinstance(role, tuple) else [role]))
        return list(dict.fromkeys(name for name in names if name is not None))


@dataclass
class Shaped:
    """Data for an estimator. `place` is where each kept row of the frame went."""

    data: Any
    kept: np.ndarray
    place: tuple[np.ndarray, np.ndarray]
    dropped: dict[str, int]
    notes: list[str] = field(default_factory=list)


def pick_columns(frame: pd.DataFrame, names: Sequence[str]) -> pd.DataFrame:
    """The named columns, under exactly these names."""
    if any(name in frame.index.names and name not in frame.columns for name in names):
        frame = frame.reset_index().set_axis(frame.index)
    held, positions = list(map(tidy_name, frame.columns)), []
    for name in map(tidy_name, names):
        if name not in held:
            raise DataError(unknown("column", name, held))
        if held.count(name) > 1:
            raise DataError(
                f"The table has {held.count(name)} columns named {name!r}. Rename all but one."
            )
        positions.append(held.index(name))
    if frame.empty:
        raise DataError("The table has a header but no rows.")
    return frame.iloc[:, positions].set_axis(list(names), axis=1)


class _Screen:
    """Drops rows, and counts each under the first reason that applies."""

    def __init__(self, rows: int) -> None:
        self.kept = np.ones(rows, bool)
        self.dropped: dict[str, int] = {}

    def drop(self, faulty: np.ndarray, reason: str) -> None:
        if count := int((faulty & self.kept).sum()):
            self.dropped[reason] = count
            self.kept &= ~faulty
        if not self.kept.any():
            reasons = "; ".join(f"{reason}: {count:,}" for reason, count in self.dropped.items())
            raise DataError(f"No row can be used ({reasons}).")


def _screened(
    frame: pd.DataFrame, roles: Roles, log: bool, screen: _Screen, optional: Sequence[str]
) -> dict[str, np.ndarray]:
    """The numeric columns, logged where they are levels. `optional` ones may be missing."""
    columns = values.numbers(frame, roles.columns("id", "time", "market"))
    levels = {roles.output, *roles.free, *roles.state, *roles.proxy, *roles.wages} if log else set()
    for name in roles.columns("id", "time", "market", "investment"):
        column = columns[name]
        if name not in optional:
            screen.drop(np.isnan(column), f"{name} is missing")
        screen.drop(np.isinf(column), f"{name} is infinite")
        if name in levels:
            screen.drop(column <= 0, f"{name} is not positive, so it has no log")
    investment = columns.get(roles.investment or "")
    with np.errstate(all="ignore"):
        logged = {name: np.log(columns[name]) for name in levels}
        if investment is not None:
            # Zero investment is data, not a missing value: its log is -inf.
            level = investment if log else np.exp(investment)
            screen.drop(np.isnan(level), f"{roles.investment} is missing")
            if (faulty := np.isinf(level) & screen.kept).any():
                raise DataError(
                    f"The column {roles.investment!r} is too large to be a log in "
                    f"{values.rows_at_fault(frame[roles.investment], faulty)}. "
                    f"For levels, use --log."
                )
            logged[""] = np.maximum(level, 0)
    return columns | logged


def _canonical_order(group: np.ndarray, signature: np.ndarray) -> np.ndarray:
    """Renumber groups by a scramble of their rows' signatures.

    Sample splits and bootstraps then depend neither on the order of the rows nor on the ids.
    """
    codes = np.unique(group, return_inverse=True)[1]
    order = np.lexsort((signature, codes))
    means = np.bincount(codes[order], signature[order]) / np.bincount(codes)
    return np.argsort(np.lexsort((means, (means * 997.0 + 0.31830988) % 1)))[codes]


def _signature(columns: Iterable[np.ndarray]) -> np.ndarray:
    """A number for each row that rows with other values are unlikely to share."""
    finite = [np.nan_to_num(column, nan=0.0, posinf=0.0, neginf=0.0) for column in columns]
    return np.sin(sum(np.sqrt(position + 2) * column for position, column in enumerate(finite)))


def as_panel(
    frame: pd.DataFrame, roles: Roles, log: bool, period_dummies: bool, time_step: float | None
) -> Shaped:
    """Firms by periods. A lag is the previous period, never just the previous row."""
    if roles.id is None or roles.time is None:
        raise DataError(
            "A panel needs its firm and period columns. Name them with --id and --time."
        )
    screen = _Screen(len(frame))
    firm = values.identifiers(frame[roles.id])
    time = times(frame, roles.time, firm)
    screen.drop(firm < 0, f"{roles.id} is missing")
    screen.drop(~np.isfinite(time), f"{roles.time} is missing")
    located = screen.kept.copy()
    if (
        repeated := pd.DataFrame({"firm": firm, "time": time}).duplicated(keep=False).to_numpy()
        & located
    ).any():
        first = repeated & (firm == firm[repeated][0]) & (time == time[repeated][0])
        labels = frame[roles.id].astype(str) + ", " + frame[roles.time].astype(str)
        raise DataError(
            f"Each pair of {roles.id!r} and {roles.time!r} may "
            f"occur once, but {repeated.sum():,} rows are "
            f"duplicates, first {values.rows_at_fault(labels, first)}. Remove or combine them."
        )
    period = np.zeros(len(frame), int)
    period[located], label_of, notes = number_periods(
        time[located], firm[located], roles.time, time_step
    )
    columns = _screened(frame, roles, log, screen, optional=())
    if roles.exit is None:
        # A row that is dropped for a missing value still shows that the firm was there.
        last = pd.Series(np.where(located, period, -1)).groupby(firm).transform("max").to_numpy()
        exits = (period == last) & (last < period.max())
    else:
        exits = columns[roles.exit] == 1
        if (faulty := screen.kept & ~exits & (columns[roles.exit] != 0)).any():
            raise DataError(
                f"The column {roles.exit!r} must be 0 or 1, unlike "
                f"{values.rows_at_fault(frame[roles.exit], faulty)}."
            )

    kept, earliest = screen.kept, period[screen.kept].min()
    signature = _signature(
        [period, *(columns[name] for name in (roles.output, *roles.free, *roles.state))]
    )
    place = _canonical_order(firm[kept], signature[kept]), period[kept] - earliest
    spread = _spreader(kept, place, 0.0)

    def role(names: Sequence[str]) -> dict[str, np.ndarray]:
        return {name: spread(columns[name]) for name in names}

    controls = role(roles.controls)
    for later in np.unique(period[kept])[1:] if period_dummies else ():
        controls[f"{roles.time}={label_of[later]:.10g}"] = spread(period == later)
    panel = Panel(
        spread(columns[roles.output]),
        free=role(roles.free),
        state=role(roles.state),
        proxy=role(roles.proxy),
        investment=spread(columns[""]) if roles.investment else None,
        instruments=role(roles.instruments),
        controls=controls,
        law_controls=role(roles.law_controls),
        observed=spread(kept),
        exits=spread(exits),
    )
    if roles.investment and (zeros := int((columns[""][kept] == 0).sum())):
        notes.append(
            f"{roles.investment} is zero or negative in {zeros:,} "
            f"rows, which count as no investment."
        )
    return Shaped(panel, kept, place, screen.dropped, notes)


def as_cross_section(frame: pd.DataFrame, roles: Roles, log: bool) -> Shaped:
    """Markets by firms, with NaN for the inputs and wages that a firm did not report."""
    if roles.state or roles.proxy or roles.investment or roles.law_controls:
        raise DataError(
            "With --wages the data are a cross-section: name all "
            "inputs under --free, and no panel roles."
        )
    screen = _Screen(len(frame))
    market = values.identifiers(frame[roles.market]) if roles.market else np.arange(len(frame))
    screen.drop(market < 0, f"{roles.market} is missing")
    # The other firms of a market, or the shifters, can stand in for a wage.
    imputed = [*roles.wages] * bool(roles.shifters or roles.market)
    optional = [*roles.free, *imputed, *(roles.shifters if roles.market else ())]
    columns = _screened(frame, roles, log, screen, optional)
    screen.drop(
        np.isfinite([columns[name] for name in roles.free]).sum(axis=0) == 0, "no input is observed"
    )
    if roles.weights:
        if (negative := (columns[roles.weights] < 0) & screen.kept).any():
            where = values.rows_at_fault(frame[roles.weights], negative)
            raise DataError(f"The weight {roles.weights!r} is negative in {where}.")
        screen.drop(columns[roles.weights] == 0, f"{roles.weights} is zero")
    kept = screen.kept
    signature = _signature(columns[name] for name in (roles.output, *roles.free))[kept]
    group = _canonical_order(market[kept], signature)
    place = group, pd.Series(signature).groupby(group).rank(method="first").to_numpy(int) - 1
    spread = _spreader(kept, place, np.nan)

    def role(names: Sequence[str], by_market: bool = True) -> dict[str, np.ndarray]:
        arrays = {name: spread(columns[name]) for name in names}
        for name, array in arrays.items():
            highest = np.fmax.reduce(array, axis=1, keepdims=True)
            is_common = not (array < highest).any()
            # With shifters, it is the estimator's setting that says how to fill a gap.
            if by_market and is_common and not (roles.shifters and np.isnan(array[place]).any()):
                arrays[name] = highest
        return arrays

    data = CrossSection(
        spread(columns[roles.output]),
        inputs=role(roles.free, by_market=False),
        wages=role(roles.wages),
        instruments=role(roles.instruments),
        shifters=role(roles.shifters),
        controls=role(roles.controls),
        weights=spread(columns[roles.weights]) if roles.weights else None,
    )
    return Shaped(data, kept, place, screen.dropped)


def _spreader(kept: np.ndarray, place: tuple[np.ndarray, np.ndarray], blank: float) -> Any:
    """A function that puts a column's kept rows in their places."""
    shape = int(place[0].max()) + 1, int(place[1].max()) + 1
    if 8 * _ARRAYS_PER_CELL * shape[0] * shape[1] > _runtime.available_memory():
        raise DataError(
            f"The {int(kept.sum()):,} rows spread over a grid of "
            f"{shape[0]:,} by {shape[1]:,}, which is more "
            "than the free memory can fit. Check the id and "
            "time columns, or fit fewer firms at once."
        )

    def spread(column: np.ndarray) -> np.ndarray:
        array = np.full(shape, blank)
        array[place] = column[kept]
        return array

    return spread
