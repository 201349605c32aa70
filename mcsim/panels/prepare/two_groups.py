"""The column that divides the firms for a test between two groups, however it is coded."""

import dataclasses

import pandas as pd

from mcsim.model import CrossSection, DataError
from mcsim.panels.prepare.categories import labelled
from mcsim.panels.roles import Roles


def with_group_as_category(group: str | None, table: pd.DataFrame, roles: Roles) -> Roles:
    """The roles with a dummy for the group's column, if it has two values other than 0 and 1."""
    name = group or next(iter(roles.controls), None)
    if name is None or name not in roles.controls:
        return roles
    names = pd.to_numeric(labelled(table, name).names.to_series(), errors="coerce")
    if len(names) != 2 or set(names) == {0, 1}:
        return roles
    return dataclasses.replace(roles, categorical=(*roles.categorical, name))


def control_of_group(group: str | None, data: CrossSection, roles: Roles) -> str | None:
    """The name of the group's column among the controls, or of the dummy that it has become."""
    name = group or next(iter(roles.controls), None)
    if name not in roles.controls or name in data.controls:
        return name
    dummies = [x for x in data.controls if x.startswith(f"{name}=") and x not in roles.controls]
    if len(dummies) != 1:
        raise DataError(
            f"The test compares two groups, and {name!r} has {len(dummies) + 1} in these "
            "rows. Keep two with --where, or name another control with --set group=NAME."
        )
    return dummies[0]
