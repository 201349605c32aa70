"""What the user has said of how a table's columns are to be read."""

from dataclasses import dataclass, field
from typing import Literal

from mcsim.panels.prepare.calendars import DateOrder
from mcsim.panels.prepare.codes import Codes

Ids = Literal["text", "numbers"]


@dataclass(frozen=True)
class Reading:
    """How to read the columns. Each field but `needs_share` is an argument of `mcsim.fit`."""

    log: bool = False
    period_dummies: bool = False
    time_step: float | None = None
    date_order: DateOrder | None = None
    periods_per_year: int | None = None
    ids: Ids | None = None
    zero_investment: float | None = None
    missing: Codes = field(default_factory=Codes)
    needs_share: bool = False
