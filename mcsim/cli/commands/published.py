"""The published numbers of an experiment, read and checked before it runs."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any, Literal

import pandas as pd

from mcsim.analysis.comparison import read_published
from mcsim.model import SettingError
from mcsim.model.errors import unknown
from mcsim.model.settings.coercion import coerce

_RULES = {
    "table": str | int,
    "figure": bool,
    "rows": list[str],
    "columns": list[str],
    "rename": dict[str, str],
    "defaults": dict[str, Any],
    "statistics": dict[str, Any],
    "causes": list[Any],
    "design": Literal["as stated", "calibrated", "reconstructed", "diagnosis"],
    "diagnoses": list[str],
    "only": list[str],
}
_STATISTIC = {"score": str, "root": bool, "absolute": bool, "scale": float}
_CAUSE = {"ids": list[str], "note": str}


def published_rows(config: Mapping[str, Any], experiment_file: Path) -> pd.DataFrame | None:
    """The experiment's rows of `published.csv`. None for a figure, or without `published`."""
    if not (rules := config["published"]):
        return None
    _check("published", rules, _RULES)
    for name, statistic in rules.get("statistics", {}).items():
        _check(f"published.statistics.{name}", statistic, _STATISTIC)
    for cause in rules.get("causes", ()):
        _check("published.causes", cause, _CAUSE)
        if cause.keys() != _CAUSE.keys():
            raise SettingError("Each of published.causes needs `ids` and `note`.")
    if rules.get("figure"):
        return None
    table = str(rules.get("table", config["experiment"]))
    return read_published(experiment_file.with_name("published.csv"), table)


def _check(name: str, block: Any, types: Mapping[str, Any]) -> None:
    for key, value in coerce(name, block, dict[str, Any]).items():
        if key not in types:
            raise SettingError(unknown(f"key of {name}", key, types))
        coerced = coerce(f"{name}.{key}", value, types[key])
        # `coerce` takes a lone name for a list, but the comparison would read it letter by letter.
        if isinstance(coerced, tuple) and not isinstance(value, list):
            raise SettingError(f"{name}.{key} must be a list, as in [{value}].")
