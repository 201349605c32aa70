"""Compare a run with the numbers that a paper prints. No other module reads those numbers."""

import csv
import fnmatch
import io
import math
from collections.abc import Mapping, Sequence
from decimal import Decimal
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from mcsim.analysis.labels import matches
from mcsim.model.dimensions.joint import labels_along
from mcsim.model.errors import DataError, unknown
from mcsim.model.layout import MEASURES

VERDICTS = ("agrees", "near", "differs")
DIAGNOSIS = "diagnosis"  # the design of an experiment that imitates a paper, to explain its numbers
_NO_CAUSE = "No cause is known."
_STANDARD_ERRORS = 3.5
_NUMBER = r"(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d{1,3})?"
_TERM = r"[^=;]+=[^=;]+|[\w-]*"
# For each column of published.csv, the pattern of its fields and the words for it.
_PUBLISHED_COLUMNS = {
    "id": (r".*", "one line"),
    "table": (r".+", "a name"),
    "setting": (rf"(?:{_TERM})(?:;(?:{_TERM}))*", "empty, one word, or like n=1000;P=2"),
    "estimator": (r".+", "a name"),
    "parameter": (r".+", "a name"),
    "statistic": (r".+", "a name"),
    "published": (rf"[-+]?{_NUMBER}", "a number like -0.125"),
    "replications": (r"[1-9]\d*(?:\.0|[eE]\d+)?|inf", "a whole number like 1000"),
    "tolerance": (_NUMBER, "a number like 0.01, without a sign"),
}


class _Absent(Exception):
    """The run has no number for a published row."""


def read_published(path: Path, table: str) -> pd.DataFrame:
    """The rows of one table. `published` stays text, since its digits give its rounding."""
    rows = _published_fields(path)
    tables = rows["table"].unique()
    if table not in tables:
        raise DataError(f"{path}: {unknown('table', table, tables)} Set published.table.")
    rows = rows[rows["table"].isin([table, ""])]
    for column, (pattern, wording) in _PUBLISHED_COLUMNS.items():
        if len(faulty := rows.loc[~rows[column].str.fullmatch(pattern), column]):
            raise DataError(
                f"{path}, line {faulty.index[0]}: {column} must be {wording}, "
                f"but it is {faulty.iloc[0]!r}."
            )
    if len(again := rows[rows.duplicated(["setting", "estimator", "parameter", "statistic"])]):
        raise DataError(f"{path}, line {again.index[0]}: an earlier line has the same entry.")
    return rows.assign(
        published=[f"{Decimal(text):f}" for text in rows["published"]],  # without an exponent
        replications=pd.to_numeric(rows["replications"]),
        tolerance=pd.to_numeric(rows["tolerance"]),
    )


def _published_fields(path: Path) -> pd.DataFrame:
    """The lines that are not blank, by number, as text without padding."""
    try:
        text = path.read_text(encoding="utf-8-sig")
        header = text.lstrip().partition("\n")[0]
        delimiter = max(",;\t", key=header.count)
        reader = csv.reader(io.StringIO(text), delimiter=delimiter, skipinitialspace=True)
        numbered = [(reader.line_num, row) for row in reader if "".join(row).strip()]
    except (UnicodeError, csv.Error) as error:
        raise DataError(f"Cannot read {path}: {error}. Save it as CSV in UTF-8.") from error
    names = [name.strip().lower() for name in numbered[0][1]] if numbered else []
    if unclear := [name for name in _PUBLISHED_COLUMNS if names.count(name) != 1]:
        raise DataError(f"The first line of {path} must name each of {', '.join(unclear)} once.")
    lines = dict(numbered[1:])
    for number, row in lines.items():
        if len(row) < len(names) - names.count("") or "".join(row[len(names) :]).strip():
            raise DataError(f"{path}, line {number} has {len(row)} fields, not {len(names)}.")
    fields = [dict(zip(names, map(str.strip, row), strict=False)) for row in lines.values()]
    rows = pd.DataFrame(fields, list(lines), list(dict.fromkeys(filter(None, names))), dtype=str)
    return rows.assign(
        setting=rows["setting"].str.replace(r"\s*([=;])\s*", r"\1", regex=True),
        published=rows["published"].str.replace("\N{MINUS SIGN}", "-"),
    )


def read_comparison(path: Path) -> pd.DataFrame:
    """A `comparison.csv` of any release."""
    texts = ("id", "table", "setting", "estimator", "parameter", "statistic", "published")
    blanks = {name: [""] for name in ("reproduced", "mcse", "margin")}
    dtype = dict.fromkeys([*texts, "note", "cause", "design", "shown_by"], str)
    rows = pd.read_csv(path, dtype=dtype, keep_default_na=False, na_values=blanks)
    if "cause" not in rows:  # folders of formats 1 and 2 explain only the entries that differ
        causes = rows["note"].where(rows["verdict"] == "differs", _NO_CAUSE)
        rows = rows.assign(cause=causes.where(~rows["within_tolerance"], ""), design="")
    return rows


def with_diagnoses(comparison: pd.DataFrame, diagnoses: Mapping[str, pd.DataFrame]) -> pd.DataFrame:
    """Add `shown_by`: the first diagnosis that has within its tolerance a number that we miss."""
    entry = ["setting", "estimator", "parameter", "statistic"]
    entries, shown_by = pd.MultiIndex.from_frame(comparison[entry]), np.full(len(comparison), "")
    for name, rows in reversed(list(diagnoses.items())):
        given = pd.MultiIndex.from_frame(rows.loc[rows["within_tolerance"], entry])
        shown_by = np.where(entries.isin(given) & ~comparison["within_tolerance"], name, shown_by)
    return comparison.assign(shown_by=shown_by)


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
    records, design = [], rules.get("design", "")
    for row in published.to_dict("records"):
        if not _matches(row["id"], rules.get("only", ["*"])):
            continue
        try:
            value, mcse, count, heavy_tailed = _reproduced(summary, row, rules)
            cause = _cause(row["id"], rules, heavy_tailed)
        except _Absent as absent:
            if design == DIAGNOSIS:  # which need cover only a part of its table
                continue
            value, mcse, count, cause = math.nan, math.nan, 0, f"Not reproduced: {absent}."
        gap = value - float(row["published"])
        margin = margin_of(mcse, count, row["replications"], row["published"])
        is_within = abs(gap) <= row["tolerance"]
        cause = "" if is_within else " ".join(cause.split())
        results = {
            "reproduced": value,
            "mcse": mcse,
            "n_valid": count,
            "margin": margin,
            "within_tolerance": is_within,
            "verdict": verdict(gap, margin, row["tolerance"]),
            "note": " ".join(f"{cause} {caveat}".split()),
            "cause": cause,
            "design": design,
        }
        records.append(row | results)
    if not records:
        raise DataError("The run gives none of the published numbers that it is to be set beside.")
    return pd.DataFrame(records)


def _matches(identifier: str, patterns: Sequence[str]) -> bool:
    return any(fnmatch.fnmatchcase(identifier, pattern) for pattern in patterns)


def _cause(identifier: str, rules: Mapping[str, Any], heavy_tailed: bool) -> str:
    if rules.get("design") == DIAGNOSIS:
        return "The diagnosis does not give this number."
    for cause in rules.get("causes", ()):
        if _matches(identifier, cause["ids"]):
            return str(cause["note"])
    if heavy_tailed:
        return "A few replications dominate the moments of this cell; see its median measures."
    return _NO_CAUSE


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
        fits = np.ones(summary.sizes[dimension], bool)
        for name, along in labels_along(summary, dimension).items():
            if name not in labels:
                continue
            held = list(dict.fromkeys(along[fits].tolist()))
            if len(found := matches(held, labels[name])) != 1:
                raise _Absent(f"the run has no {name}={labels[name]}")
            fits &= along == held[found[0]]
        if fits.sum() > 1:
            raise _Absent(f"the run sweeps {dimension}, which the paper does not")
        index.append(int(fits.argmax()))
    values = [float(summary[name].values[tuple(index)]) for name in names]
    if math.isnan(values[0]):
        raise _Absent("the run has no valid replication of it")
    return values
