"""The column that divides the firms for `two_group_test`, however it is coded."""

import dataclasses

import pandas as pd

from mcsim.estimators import TwoGroupTest
from mcsim.model import CrossSection, DataError
from mcsim.panels.prepare.categories import labelled
from mcsim.panels.roles import Roles


def with_group_as_category(method: TwoGroupTest, table: pd.DataFrame, roles: Roles) -> Roles:
    """Two values other than 0 and 1 get a dummy."""
    name = method.group or next(iter(roles.controls), None)
    if name is None or name not in roles.controls:
        return roles
    names = pd.to_numeric(labelled(table, name).names.to_series(), errors="coerce")
    if len(names) != 2 or set(names) == {0, 1}:
        return roles
    return dataclasses.replace(roles, categorical=(*roles.categorical, name))


def with_group_dummy(
    method: TwoGroupTest, data: CrossSection, roles: Roles
) -> tuple[TwoGroupTest, list[str]]:
    """The test on the dummy that stands for its column, and a note on how to read it."""
    name = method.group or next(iter(roles.controls), None)
    if name is None:
        return method, []
    dummies = [x for x in data.controls if x.startswith(f"{name}=") and x not in roles.controls]
    if name in roles.controls and name not in data.controls:
        if len(dummies) != 1:
            raise DataError(
                f"The test compares two groups, and {name!r} has {len(dummies) + 1} in these "
                "rows. Keep two with --where, or name another control with --set group=NAME."
            )
        (name,) = dummies
    first = f"{name}=1" if name in roles.controls else name
    note = (
        f"Differences are the group with {first} less the other. Only the tests technology and "
        f"elasticities are two-sided: alpha_1 asks if that group's elasticity of "
        f"{next(iter(data.inputs), 'the first input')} is larger, and variance if its "
        "productivity varies less."
    )
    return method._replace({"group": name}), [note]
