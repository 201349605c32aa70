"""Which column of a table plays which part."""

import dataclasses
from collections.abc import Sequence
from dataclasses import dataclass

import pandas as pd

from mcsim.model import DataError
from mcsim.model.errors import unknown
from mcsim.panels.read.delimited import tidy_name

NAMING = ("id", "time", "market", "cluster", "exit", "categorical")  # roles that are not numbers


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
    cluster: str | None = None
    share: str | None = None
    categorical: Sequence[str] = ()

    def __post_init__(self) -> None:
        for role in LISTED:
            names = getattr(self, role)
            listed = (names,) if isinstance(names, str) else tuple(names or ())
            object.__setattr__(self, role, listed)
        further = (name for name in dict.fromkeys(self.categorical) if name not in self.controls)
        object.__setattr__(self, "controls", (*self.controls, *further))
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


# The roles that take several columns.
LISTED = [role.name for role in dataclasses.fields(Roles) if role.default == ()]


def pick_columns(frame: pd.DataFrame, names: Sequence[str]) -> pd.DataFrame:
    """The named columns, under exactly these names. Case matters only where it tells two apart."""
    wanted, labels = list(map(tidy_name, names)), frame.attrs.get("labels", {})
    in_index = {tidy_name(name).casefold() for name in frame.index.names if name is not None}
    in_index -= {tidy_name(name).casefold() for name in frame.columns}
    if in_index & {name.casefold() for name in wanted}:
        frame = frame.reset_index(allow_duplicates=True).set_axis(frame.index)
    held, positions = list(map(tidy_name, frame.columns)), []
    for name in wanted:
        alike = [x for x in held if x.casefold() == name.casefold() and x not in wanted]
        found = [name] * held.count(name) or alike
        if not found:
            raise DataError(unknown("column", name, held))
        if len(set(found)) > 1:
            raise DataError(f"The column {name!r} may be any of {found}. Give its exact name.")
        if len(found) > 1:
            raise DataError(
                f"The table has {len(found)} columns named {name!r}. Rename all but one."
            )
        positions.append(held.index(found[0]))
    if frame.empty:
        raise DataError("The table has a header but no rows.")
    picked = frame.iloc[:, positions].set_axis(list(names), axis=1)
    own = zip(names, (held[at] for at in positions), strict=True)
    picked.attrs = frame.attrs | {"labels": {name: labels[x] for name, x in own if x in labels}}
    return picked
