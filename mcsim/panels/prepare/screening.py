"""Which rows can be used, and their values as numbers."""

import numpy as np
import pandas as pd

from mcsim.model import DataError
from mcsim.panels.checks.odd_values import odd_values
from mcsim.panels.checks.redundant import redundant
from mcsim.panels.prepare import categories, codes, values
from mcsim.panels.prepare.conventions import Reading
from mcsim.panels.roles import NAMING, Roles


class Screen:
    """Drops rows, and counts each under the first reason that applies."""

    def __init__(self, rows: int) -> None:
        self.kept = np.ones(rows, bool)
        self.dropped: dict[str, int] = {}
        self.notes: list[str] = []

    def drop(self, faulty: np.ndarray, reason: str) -> None:
        """Leave these rows out."""
        if count := int((faulty & self.kept).sum()):
            self.dropped[reason] = count
            self.kept &= ~faulty
        if not self.kept.any():
            reasons = "; ".join(f"{reason}: {count:,}" for reason, count in self.dropped.items())
            raise DataError(f"No row can be used ({reasons}).")


class Columns:
    """The numeric columns, logged where they are levels. Making them screens the rows.

    Args:
        optional: The columns in which a missing value does not drop the row.
    """

    def __init__(
        self,
        frame: pd.DataFrame,
        roles: Roles,
        reading: Reading,
        screen: Screen,
        optional: list[str],
    ) -> None:
        self._frame, self._roles, self._screen, log = frame, roles, screen, reading.log
        self.dummies: dict[str, list[str]] = {}
        self._categories = {
            name: categories.labelled(frame, name)
            for name in roles.controls
            if name in roles.categorical or categories.is_categorical(frame, name)
        }
        others = roles.columns(*NAMING, "controls")
        names = [n for n in roles.columns(*NAMING) if n in others or n not in self._categories]
        raw = values.numbers(frame, names)
        logs = [roles.output, *roles.free, *roles.state, *roles.proxy, *roles.wages]
        levels = [*logs, *filter(None, [roles.share])] if log else []
        for name, found in self._categories.items():
            screen.drop(found.codes < 0, f"{name} is missing")
            screen.notes += categories.kept_apart(name, found)
        for name in (name for name in names if name != roles.investment or name in logs):
            if name == roles.share and name in optional:
                continue
            if name not in optional:
                screen.drop(np.isnan(raw[name]), f"{name} is missing")
            screen.drop(np.isinf(raw[name]), f"{name} is infinite")
            if name in levels:
                screen.drop(raw[name] <= 0, f"{name} is not positive, so it has no log")
        if roles.investment and reading.zero_investment is not None:
            has_none = raw[roles.investment] == reading.zero_investment
            raw[roles.investment] = np.where(has_none, 0 if log else -np.inf, raw[roles.investment])
        self._refuse_codes(raw, reading, logs)
        with np.errstate(all="ignore"):
            self._values = raw | {name: np.log(raw[name]) for name in levels}
            self.investment = (
                self._investment(raw[roles.investment], log) if roles.investment else None
            )
        if roles.weights:
            self._screen_weights(roles.weights)
        screen.notes += odd_values(raw, screen.kept, logs, log, roles.share)
        screen.notes += redundant(self._values, screen.kept, roles)

    def __getitem__(self, name: str) -> np.ndarray:
        return self._values[name]

    def controls(self) -> dict[str, np.ndarray]:
        """The controls, with dummies for each categorical one. Their names go into `dummies`."""
        columns: dict[str, np.ndarray] = {}
        for name in self._roles.controls:
            if name in self._categories:
                own, note = categories.dummies(name, self._categories[name], self._screen.kept)
                self._screen.notes.append(note)
                self.dummies[name] = list(own)
            else:
                own = {name: self[name]}
            columns |= own
        return columns

    def _refuse_codes(self, raw: dict[str, np.ndarray], reading: Reading, logs: list[str]) -> None:
        for name, column in raw.items():
            if reading.missing.are_ruled_out(name):
                continue
            used = np.where(self._screen.kept, column, np.nan)
            if name == self._roles.investment:
                codes.refuse_pile_of_zeros(self._frame[name], used, reading.log)
            codes.refuse_likely_code(self._frame[name], used, may_be_zero=name not in logs)

    def _investment(self, column: np.ndarray, log: bool) -> np.ndarray:
        """Investment in levels. Zero is data, not a missing value, though its log is -inf."""
        level, name = column if log else np.exp(column), self._roles.investment
        self._screen.drop(np.isnan(level), f"{name} is missing")
        if (faulty := np.isinf(level) & self._screen.kept).any():
            raise DataError(
                f"The column {name!r} is too large to be a log in "
                f"{values.rows_at_fault(self._frame[name], faulty)}. For levels, use --log."
            )
        return np.maximum(level, 0)

    def _screen_weights(self, name: str) -> None:
        if (negative := (self[name] < 0) & self._screen.kept).any():
            where = values.rows_at_fault(self._frame[name], negative)
            raise DataError(f"The weight {name!r} is negative in {where}.")
        self._screen.drop(self[name] == 0, f"{name} is zero")
