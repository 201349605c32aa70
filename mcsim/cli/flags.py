"""Lists and pairs as people type them after a flag."""

from collections.abc import Sequence

from mcsim.model import SettingError


def names(values: Sequence[str] | None) -> list[str]:
    """Names that were separated by spaces or by commas."""
    return [name.strip() for value in values or () for name in value.split(",") if name.strip()]


def numbers(flag: str, values: Sequence[str] | None) -> list[float]:
    """Numbers that were separated by spaces or by commas."""
    try:
        return list(map(float, names(values)))
    except ValueError:
        raise SettingError(f"{flag} takes numbers, not {' '.join(values or ())}.") from None


def pairs(texts: Sequence[str] | None) -> dict[str, str]:
    """The value of each KEY=VALUE, by key."""
    if wrong := [text for text in texts or () if "=" not in text]:
        raise SettingError(f"{wrong[0]!r} must be KEY=VALUE, as in n=1000.")
    return dict(text.split("=", 1) for text in texts or ())
