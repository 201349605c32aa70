"""From the rows of a frame to a `Panel` or a `CrossSection`, with an account of each row."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from mcsim import _runtime
from mcsim.model import CrossSection, DataError, Panel
from mcsim.panels.prepare import values
from mcsim.panels.prepare.categories import categories, kept_apart
from mcsim.panels.prepare.conventions import Reading
from mcsim.panels.prepare.periods import locate, refuse_duplicates
from mcsim.panels.prepare.screening import Columns, Screen
from mcsim.panels.roles import Roles

_ARRAYS_PER_CELL = 100


@dataclass
class Shaped:
    """Data for an estimator.

    Attributes:
        place: Where each kept row of the frame went.
        dummies: The names of the controls that a column has become, by its name.
        periods: The label of each period of a panel that has rows, indexed by its place.
        times: The time of each such period as a number, to order the periods of several fits.
    """

    data: Any
    kept: np.ndarray
    place: tuple[np.ndarray, np.ndarray]
    dropped: dict[str, int]
    notes: list[str]
    dummies: dict[str, list[str]]
    periods: dict[int, str] = field(default_factory=dict)
    times: dict[int, float] = field(default_factory=dict)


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


def as_panel(frame: pd.DataFrame, roles: Roles, reading: Reading, leaves: np.ndarray) -> Shaped:
    """Firms by periods. A lag is the previous period, never just the previous row.

    `leaves` marks the rows after which a firm exits.
    """
    where, screen = locate(frame, roles, reading), Screen(len(frame))
    screen.notes += where.notes
    screen.drop(where.firm < 0, f"{roles.id} is missing")
    screen.drop(~where.known, f"{roles.time} is missing")
    refuse_duplicates(frame, roles, where)
    optional = [roles.share] if roles.share and not reading.needs_share else []
    columns = Columns(frame, roles, reading, screen, optional)
    if not reading.log and (roles.free or roles.state):
        zeros = np.all([columns[x] == 0 for x in (roles.output, *roles.free, *roles.state)], axis=0)
        # A period in which all firms have only zeros is the base of an index, not padding.
        is_base = pd.Series(zeros | ~screen.kept).groupby(where.period).transform("all").to_numpy()
        screen.drop(zeros & ~is_base, "output and all inputs are 0, as in a padded panel")
    cluster = None
    if roles.cluster:
        # The id may be spelled in several ways for one firm.
        firms = pd.Series(where.firm, frame.index, name=roles.id)
        column = firms if roles.cluster == roles.id else frame[roles.cluster]
        cluster = _clusters(column, where.firm, screen)
    kept, period = screen.kept, where.period
    signature = _signature(
        [period, *(columns[name] for name in (roles.output, *roles.free, *roles.state))]
    )
    place = _canonical_order(where.firm[kept], signature[kept]), period[kept] - period[kept].min()
    spread = _spreader(kept, place, 0.0)

    def role(names: Sequence[str]) -> dict[str, np.ndarray]:
        return {name: spread(columns[name]) for name in names}

    controls = {name: spread(column) for name, column in columns.controls().items()}
    times = pd.Series(where.time[kept]).groupby(place[1]).first().to_dict()
    labels = {at: where.labels[at + period[kept].min()] for at in times}
    if reading.period_dummies:
        later = {f"{roles.time}={label}": at for at, label in labels.items() if at}
        controls |= {name: spread(period - period[kept].min() == at) for name, at in later.items()}
        columns.dummies[str(roles.time)] = list(later)
    panel = Panel(
        spread(columns[roles.output]),
        free=role(roles.free),
        state=role(roles.state),
        proxy=role(roles.proxy),
        investment=None if columns.investment is None else spread(columns.investment),
        instruments=role(roles.instruments),
        controls=controls,
        law_controls=role(roles.law_controls),
        observed=spread(kept),
        exits=spread(leaves),
        share=spread(columns[roles.share]) if roles.share else None,
        weights=spread(columns[roles.weights]) if roles.weights else None,
        clusters=None if cluster is None else spread(cluster).max(axis=1),
    )
    if columns.investment is not None and (zeros := int((columns.investment[kept] == 0).sum())):
        screen.notes.append(
            f"{roles.investment} is zero or negative in {zeros:,} rows: no investment there."
        )
    return Shaped(panel, kept, place, screen.dropped, screen.notes, columns.dummies, labels, times)


def _clusters(column: pd.Series, firm: np.ndarray, screen: Screen) -> np.ndarray:
    """Each row's cluster, numbered from 0 without gaps."""
    found = categories(column)
    screen.drop(found.codes < 0, f"{column.name} is missing")
    screen.notes += kept_apart(str(column.name), found)
    codes = pd.Series(found.codes).where(screen.kept)
    if (moved := (codes.groupby(firm).transform("first") != codes).to_numpy() & screen.kept).any():
        raise DataError(
            f"A cluster must hold whole firms, but a firm's {column.name!r} changes in "
            f"{values.rows_at_fault(column, moved)}. Give each firm one, such as its first."
        )
    if codes.nunique() < 2:
        raise DataError(f"Clustered errors need two clusters or more, and {column.name!r} has one.")
    return pd.factorize(codes)[0]


def as_cross_section(frame: pd.DataFrame, roles: Roles, reading: Reading) -> Shaped:
    """Markets by firms, with NaN for the inputs and wages that a firm did not report."""
    if roles.state or roles.proxy or roles.investment or roles.law_controls or roles.share:
        raise DataError(
            "With --wages the data are a cross-section: name all "
            "inputs under --free, and no panel roles."
        )
    screen = Screen(len(frame))
    market = categories(frame[roles.market]).codes if roles.market else np.arange(len(frame))
    screen.drop(market < 0, f"{roles.market} is missing")
    # The other firms of a market, or the shifters, can stand in for a wage.
    imputed = roles.wages if roles.shifters or roles.market else ()
    optional = [*roles.free, *imputed, *(roles.shifters if roles.market else ())]
    columns = Columns(frame, roles, reading, screen, optional)
    screen.drop(
        np.isfinite([columns[name] for name in roles.free]).sum(axis=0) == 0, "no input is observed"
    )
    kept = screen.kept
    signature = _signature(columns[name] for name in (roles.output, *roles.free))[kept]
    group = _canonical_order(market[kept], signature)
    place = group, pd.Series(signature).groupby(group).rank(method="first").to_numpy(int) - 1
    spread = _spreader(kept, place, np.nan)

    controls = columns.controls()

    def role(names: Iterable[str], by_market: bool = True) -> dict[str, np.ndarray]:
        arrays = {
            name: spread(controls[name] if name in controls else columns[name]) for name in names
        }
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
        controls=role(controls),
        weights=spread(columns[roles.weights]) if roles.weights else None,
    )
    return Shaped(data, kept, place, screen.dropped, screen.notes, columns.dummies)


def _spreader(kept: np.ndarray, place: tuple[np.ndarray, np.ndarray], blank: float) -> Any:
    """A function that puts a column's kept rows in their places."""
    shape = int(place[0].max()) + 1, int(place[1].max()) + 1
    if 8 * _ARRAYS_PER_CELL * shape[0] * shape[1] > _runtime.available_memory():
        raise DataError(
            f"The {int(kept.sum()):,} rows spread over a grid of {shape[0]:,} by {shape[1]:,}, "
            "which is more than the free memory can fit. Check the id and time columns, or fit "
            "fewer firms at once."
        )

    def spread(column: np.ndarray) -> np.ndarray:
        array = np.full(shape, blank)
        array[place] = column[kept]
        return array

    return spread
