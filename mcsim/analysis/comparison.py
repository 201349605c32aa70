"""Set a run beside a paper's printed numbers. Nothing else reads those."""

import fnmatch
import math
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import pandas as pd
import xarray as xr

from mcsim.model.layout import MEASURES

VERDICTS = ("agrees", "near", "differs")
_STANDARD_ERRORS = 3.5


class _Absent(Exception):
    """The run has no number for a published row."""


def read_published(path: Path, table: str) -> pd.DataFrame:
    """The rows of one table. `published` stays text, since its digits give its rounding."""
    rows = pd.read_csv(path, dtype={"published": str})
    return rows[rows["table"] == table]


def read_comparison(path: Path) -> pd.DataFrame:
    """A `comparison.csv`."""
    return pd.read_csv(path, dtype={"published": str, "note": str}).fillna({"note": ""})


def verdict(gap: float, margin: float, tolerance: float) -> str:
    """`agrees` needs a margin narrow enough that noise alone cannot earn it."""
    if abs(gap) <= margin <= 2 * tolerance:
        return "agrees"
    return "near" if abs(gap) <= tolerance else "differs"


def margin_of(mcse: float, replications: int, their_replications: int, printed: str) -> float:
    """3.5 standard errors of the gap: from our replications, from theirs, and from rounding."""
    last_digit = 10.0 ** -len(printed.partition(".")[2])
    variance = mcse**2 * (1 + replications / their_replications) + last_digit**2 / 12
    return _STANDARD_ERRORS * math.sqrt(variance)


def compare(
    summary: xr.Dataset, published: pd.DataFrame, rules: Mapping[str, Any], caveat: str = ""
) -> pd.DataFrame:
    """A row with a verdict for each published number.

    `rules` is the `published` block of an experiment; docs/experiments.md describes it.
    """
    records = []
    for row in published.to_dict("records"):
        notes = [caveat]
        try:
            value, mcse, count, heavy_tailed = _reproduced(summary, row, rules)
        except _Absent as absent:
            value, mcse, count, heavy_tailed = math.nan, math.nan, 0, False
            notes.insert(0, f"Not reproduced: {absent}.")
        gap = value - float(row["published"])
        margin = margin_of(mcse, count, row["replications"], row["published"])
        outcome = verdict(gap, margin, row["tolerance"])
        if outcome == "differs" and count:
            notes.insert(0, _cause(row["id"], rules, heavy_tailed))
        results = {
            "reproduced": value,
            "mcse": mcse,
            "n_valid": count,
            "margin": margin,
            "within_tolerance": abs(gap) <= row["tolerance"],
            "verdict": outcome,
            "note": " ".join(" ".join(notes).split()),
        }
        records.append(row | results)
    return pd.DataFrame(records)


def _cause(identifier: str, rules: Mapping[str, Any], heavy_tailed: bool) -> str:
    for cause in rules.get("causes", ()):
        if any(fnmatch.fnmatchcase(identifier, pattern) for pattern in cause["ids"]):
            return str(cause["note"])
    if heavy_tailed:
        return "A few replications dominate the moments of this cell; see its median measures."
    return "No cause is known."


def _reproduced(
    summary: xr.Dataset, row: Mapping[Any, Any], rules: Mapping[str, Any]
) -> tuple[float, float, int, bool]:
    rename, statistic = rules.get("rename", {}), row["statistic"]
    terms = [rename.get(term, term).split("=") for term in row["setting"].split(";") if "=" in term]
    labels = {**rules.get("defaults", {}), **{rename.get(key, key): label for key, label in terms}}
    labels["estimator"] = row["estimator"]
    parameter = rename.get(row["parameter"], row["parameter"])
    recipe = rules.get("statistics", {}).get(statistic, {})
    if statistic in MEASURES and not recipe:
        # The usual error of a standard deviation assumes normal estimates.
        error = "sd_robust_mcse" if statistic == "sd" else f"{statistic}_mcse"
        names = [statistic, error, summary[statistic].attrs["count"], "heavy_tailed"]
        value, mcse, count, flag = _at(summary, names, labels | {"parameter": parameter})
        return value, mcse, int(count), bool(flag)

    labels |= {"quantity": parameter, "score": recipe.get("score", statistic)}
    value, mcse, count = _at(summary, ["mean_score", "mean_score_mcse", "mean_score_count"], labels)
    if recipe.get("root"):
        value, mcse = math.sqrt(value), mcse / (2 * math.sqrt(value))
    scale = recipe.get("scale", 1)
    return (
        scale * (abs(value) if recipe.get("absolute") else value),
        scale * mcse,
        int(count),
        False,
    )


def _at(summary: xr.Dataset, names: list[str], labels: Mapping[str, Any]) -> list[float]:
    if names[0] not in summary:
        raise _Absent(f"the run has no {names[0]}")
    index = []
    for dimension in map(str, summary[names[0]].dims):
        held = summary[dimension].values.tolist()
        if dimension not in labels and len(held) > 1:
            raise _Absent(f"the run sweeps {dimension}, which the paper does not")
        wanted = labels.get(dimension, held[0])
        matches = [at for at, label in enumerate(held) if _same(label, wanted)]
        if not matches:
            raise _Absent(f"the run has no {dimension}={wanted}")
        index.append(matches[0])
    values = [float(summary[name].values[tuple(index)]) for name in names]
    if math.isnan(values[0]):
        raise _Absent("the run has no valid replication of it")
    return values


def _same(label: Any, wanted: Any) -> bool:
    try:
        return float(label) == float(wanted)
    except ValueError:
        return str(label) == str(wanted)
