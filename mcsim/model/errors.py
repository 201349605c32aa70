"""Errors whose message is written for the user: the cause, then the remedy."""

import difflib
from collections.abc import Iterable


class McsimError(Exception):
    """A mistake that the user can correct."""


class SettingError(McsimError, ValueError):
    """An unknown or impossible setting."""


class DataError(McsimError, ValueError):
    """Data that cannot be read, or that an estimator cannot be fitted to."""


class TraceError(McsimError):
    """A design, estimator or scorer that cannot be traced or run, or returns the wrong thing."""


class FolderError(McsimError):
    """A run folder that cannot be read or written, or that holds another study."""


def unknown(kind: str, name: object, valid: Iterable[object]) -> str:
    """A message for a name that is not among the valid ones, with the closest of those."""
    choices = [str(choice) for choice in valid]
    by_folded = {choice.casefold(): choice for choice in choices}
    close = difflib.get_close_matches(str(name).casefold(), by_folded, n=3, cutoff=0.55)
    message = f"Unknown {kind} {name!r}."
    if close:
        message += f" Did you mean {' or '.join(by_folded[match] for match in close)}?"
    if not choices:
        return f"{message} There are none."
    if close and len(choices) > 25:
        return message
    return f"{message} Valid: {', '.join(choices[:60])}{', ...' * (len(choices) > 60)}."
