"""Roles and options that an estimator was given and did not read."""

from collections.abc import Iterator

from mcsim.engine.single import SingleFit
from mcsim.model import AnyEstimator, CrossSection, DataError
from mcsim.model.real_data import advice_of
from mcsim.panels.roles import LISTED, Roles

_SINGLE = {"investment": "investment", "exit": "exits", "weights": "weights", "cluster": "clusters"}
_BINDING = ("weights", "cluster")


def without_effect(
    method: AnyEstimator, single: SingleFit, roles: Roles, seed: int
) -> Iterator[str]:
    """Warnings, from what the traced fit depends on. Ignoring weights or clusters is an error."""
    name = type(method).__name__
    if single.ignored is None:
        for role in advice_of(method)._unread_roles:
            if getattr(roles, role):
                yield f"{_flag(role)} has no effect on {name}."
        for role in (role for role in _BINDING if getattr(roles, role)):
            yield f"{name} got {_flag(role)} as data.{_SINGLE[role]}, and must apply them itself."
        return
    ignored, ignores_key = single.ignored
    for role, field in _SINGLE.items():
        if getattr(roles, role) and getattr(ignored, field, False):
            if role in _BINDING:
                raise DataError(
                    f"{name} cannot honour {_flag(role)}: it does not read data.{field}."
                )
            corrects = role == "exit" and hasattr(method, "exit_correction")
            yield f"{_flag(role)} has no effect on {name}" + (
                " without --set exit_correction=true." if corrects else "."
            )
    for role in LISTED:
        field = "inputs" if role == "free" and isinstance(ignored, CrossSection) else role
        # A proxy that is also an input marks it as flexible, even if its copy is not read.
        columns = getattr(ignored, field, {})
        names = [
            x
            for x, unread in columns.items()
            if unread and (role != "proxy" or x not in roles.free)
        ]
        if names:
            shown = ", ".join(names[:5]) + (", ..." if len(names) > 5 else "")
            yield f"{_flag(role)} {shown} has no effect on {name}."
    if seed and ignores_key:
        yield f"--seed has no effect: with these settings {name} draws no random numbers."


def _flag(role: str) -> str:
    return f"--{role.replace('_', '-')}"
