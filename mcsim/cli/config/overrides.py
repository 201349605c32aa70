"""Read overrides in Hydra's grammar, and list the values of their sweeps."""

import math
from collections.abc import Callable, Sequence
from fractions import Fraction
from pathlib import Path
from typing import Any

from hydra.core.override_parser.overrides_parser import OverridesParser
from hydra.core.override_parser.types import ChoiceSweep, Glob, Override, Quote, QuotedString
from hydra.errors import HydraException

from mcsim.model import SettingError
from mcsim.study.sweep import MOST_CELLS


def parse(text: str) -> Override:
    """One KEY=VALUE, or ~KEY."""
    key, equals, value = text.partition("=")
    if not equals and not key.startswith("~"):
        raise SettingError(f"{text!r} is not an override. Write KEY=VALUE, as in seed=1.")
    if not key.isascii():
        raise SettingError(
            f"Hydra reads only ASCII in the key of an override, not {key!r}. "
            "Rename it, or make the change in the experiment's file."
        )
    if _is_path(key, value):
        if len(value) > 1 and value[0] == value[-1] and value[0] in "'\"":
            value = value[1:-1]
        text = f"{key}={QuotedString(value, Quote.single).with_quotes()}"
    parser = OverridesParser.create()
    parser.functions.functions["range"] = _exact_range
    # Hydra 1.4 has this function, whose list would replace the one that it is meant to extend.
    parser.functions.definitions.pop("extend_list", None)
    try:
        return parser.parse_override(text)
    except HydraException as error:
        raise SettingError(
            f"Cannot read the override {text!r}: {str(error).partition(chr(10))[0]}. "
            "Put a value with special characters in quotes, as in key='\"a (b)\"'."
        ) from error


def _is_path(key: str, value: str) -> bool:
    """A path is taken as it is typed, so that it needs no quotes for Hydra."""
    if key.lstrip("+") == "out":
        return value != "null"
    return value.endswith(".yaml") and ("," not in value or Path(value).is_file())


def _exact_range(start: float, stop: float | None = None, step: float = 1) -> ChoiceSweep:
    """Hydra's `range`, computed from the decimals as typed, and as a list that `sort` can sort.

    Hydra 1.3 adds up binary steps, so that range(0,0.9,0.3) reaches 0.9. It also sorts a range by
    swapping its ends, which gives other values unless the step divides their distance.
    """
    if stop is None:
        start, stop = 0, start
    numbers = (start, stop, step)
    if step == 0 or not all(map(math.isfinite, numbers)):
        raise ValueError("a range needs finite numbers, and a step other than 0")
    kind = int if all(isinstance(number, int) for number in numbers) else float
    first, end, stride = (Fraction(str(number)) for number in numbers)
    # One value past the limit is enough to have the sweep refused.
    count = min(math.ceil((end - first) / stride), MOST_CELLS + 1)
    return ChoiceSweep(list=[kind(first + at * stride) for at in range(count)])


def values_of(override: Override, options_of: Callable[[str], list[str]]) -> list[Any]:
    """Its one value, or those of its sweep. `options_of` lists a config group for `glob`."""
    key, value = override.key_or_group, override.value()
    if not override.is_sweep_override():
        return [value]
    if not override.is_discrete_sweep():
        raise SettingError(
            f"{override.input_line} has no list of values. "
            f"Sweep {key} over a list (1,2,3) or a range(start,stop,step)."
        )
    if isinstance(value, Glob):
        if not (options := options_of(key)):
            raise SettingError(
                f"glob chooses among the files of a config group, but no config folder has a "
                f"subfolder {key} with YAML files. List the values, as in {key}=a,b."
            )
        patterns = Glob(_unquoted(value.include), _unquoted(value.exclude))
        values: list[Any] = patterns.filter(options)
    else:
        values = [_unquoted(item) for item in override.sweep_iterator()]
    if not values:
        raise SettingError(f"{override.input_line} has no values.")
    return values


def _unquoted(value: Any) -> Any:
    if isinstance(value, list):
        return [_unquoted(item) for item in value]
    if isinstance(value, dict):
        return {key: _unquoted(item) for key, item in value.items()}
    return value.text if isinstance(value, QuotedString) else value


def single_values(texts: Sequence[str]) -> dict[str, Any]:
    """The value of each KEY=VALUE, for a command that has no config to sweep or delete from."""
    values = {}
    for override in map(parse, texts):
        if override.is_sweep_override() or override.is_delete() or override.package is not None:
            raise SettingError(
                f"{override.input_line} must be KEY=VALUE with one value. A list is written [1,2]."
            )
        values[override.key_or_group] = override.value()
    return values
