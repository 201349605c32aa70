"""A firm's last period before it leaves, from the ways in which people code that."""

import numpy as np
import pandas as pd

from mcsim.model import DataError
from mcsim.panels.prepare import values
from mcsim.panels.prepare.periods import Located
from mcsim.panels.roles import Roles

_WORDS = {
    **dict.fromkeys(("true", "t", "yes", "y", "exit", "exited"), "1"),
    **dict.fromkeys(("false", "f", "no", "n", "stay", "active"), "0"),
}


def exits(frame: pd.DataFrame, roles: Roles, where: Located, log: bool) -> np.ndarray:
    """Mark the rows after which a firm leaves.

    A row that is dropped for a missing value still shows that its firm was there. A row without
    output and inputs does not, since it only pads the panel.
    """
    data = np.array([*values.numbers(frame, [roles.output, *roles.free, *roles.state]).values()])
    alive = (np.isfinite(data) & (data > 0 if log else data != 0)).any(axis=0) & where.known
    order = np.flatnonzero(alive)[np.lexsort((where.period[alive], where.firm[alive]))]
    is_last, continues = np.zeros((2, len(frame)), bool)
    is_last[order] = np.diff(where.firm[order], append=-1) != 0
    continues[order] = (np.diff(where.period[order], append=-1) == 1) & ~is_last[order]
    vanishes = is_last & (where.period < where.period[alive].max(initial=0))
    if roles.exit is None:
        return vanishes
    codes = _codes(frame, roles.exit)
    if _are_times(codes, where.time):
        marked = codes > 0
        early = marked & alive & (where.time > codes)
        final = is_last & marked & (vanishes | (codes <= where.time))
    else:
        if (faulty := where.known & (codes * (1 - codes) != 0) & ~np.isnan(codes)).any():
            raise DataError(
                f"The column {roles.exit!r} must be 0 or 1, or the time of exit, unlike "
                f"{values.rows_at_fault(frame[roles.exit], faulty)}."
            )
        marked, early = codes == 1, (codes == 1) & continues
        # A blank means that the firm stays. If the column writes 0 for that, the panel decides.
        final = marked | (np.isnan(codes) & vanishes & (codes == 0).any())
        last_mark = pd.Series(np.where(marked & where.known, where.period, -1)).groupby(where.firm)
        final |= is_last & (last_mark.transform("max").to_numpy() > where.period)
    if early.any():
        raise DataError(
            f"The firm outlives rows that {roles.exit!r} marks as its last: "
            f"{values.rows_at_fault(frame[roles.exit], early)}. Mark only a firm's last period, "
            "or leave out --exit to take that from the panel."
        )
    # A mark on every firm of the last period is the end of the sample.
    at_the_end = alive & (where.period == where.period[alive].max(initial=0))
    return final & alive & ~(at_the_end & final[at_the_end].all())


def _codes(frame: pd.DataFrame, name: str) -> np.ndarray:
    if not values.is_numeric(frame[name]):
        frame = frame.assign(**{name: values.as_text(frame[name]).str.lower().replace(_WORDS)})
    return values.numbers(frame, [name])[name]


def _are_times(codes: np.ndarray, time: np.ndarray) -> bool:
    """Whether the column has the year of exit, and 0 or nothing for survivors."""
    given = codes[np.isfinite(codes) & (codes != 0)]
    return len(np.unique(given[given != 1])) > 0 and given.min() >= max(np.nanmin(time), 2)
