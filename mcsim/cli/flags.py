"""Lists and pairs as people type them after a flag."""

from collections.abc import Sequence

from mcsim.model import SettingError


def names(values: Sequence[str] | None) -> list[str]:
    """Names that were separated by spaces or by commas."""
    return [name.strip() for value in values or () for name in value.split(",") if name.strip()]


def numbers(flag: str, values: Sequence[str] | None) -> list[float]:
    """The same for numbers."""
    try:
        return list(map(float, names(values)))
    except ValueError:
        raise SettingError(f"{flag} takes numbers, not {' '.join(values or ())}.") from None


def pairs(texts: Sequence[str]) -> dict[str, str]:
    """KEY=VALUE, for each key."""
    for text in texts:
        if "=" not in text:
            raise SettingError(f"{text!r} must be KEY=VALUE, as in n=1000.")
    return dict(text.split("=", 1) for text in texts)
