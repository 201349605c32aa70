"""What a table has to add for its numbers to be read rightly: marks, counts and notes."""

import operator
from collections.abc import Iterator, Sequence
from functools import reduce

import xarray as xr

from mcsim.model import Status
from mcsim.model.flags import FLAGS
from mcsim.model.layout import MEASURES
from mcsim.report import cubes
from mcsim.report.wording import Renaming, joined

HEAVY_TAILS, OWN_LEVEL, CUT_OFF, FLAGGED = "†", "‡", "§", "¶"

_MOMENTS = (
    "mean",
    "bias",
    "relative_bias",
    "sd",
    "mse",
    "rmse",
    "mean_absolute_error",
    "relative_rmse",
    "relative_mse",
    "relative_sd",
)
_OF_INTERVALS = (
    "coverage",
    "rejection_rate",
    "interval_length",
    "median_interval_length",
    "relative_interval_length",
)
_OF_LIMITS = ("mean_lower", "mean_upper", "mean_set_share")
_NEEDING_TRUTH = (
    *("bias", "relative_bias", "mse", "rmse", "mean_absolute_error", "median_bias"),
    *("median_absolute_error", "coverage", "precision_gain", "bias_difference", "mse_difference"),
    *("relative_rmse", "relative_mse", "relative_sd"),
)
_MOST_NAMES = 8
_OFTEN = 0.1


def marks_of(summary: xr.Dataset, name: str) -> Iterator[tuple[str, xr.DataArray]]:
    """Each mark that a measure can have, and the entries that have it."""
    for mark, variable, measures in (
        (HEAVY_TAILS, "heavy_tailed", _MOMENTS),
        (OWN_LEVEL, "own_interval", _OF_INTERVALS),
        (CUT_OFF, "n_cut_off", _OF_INTERVALS + _OF_LIMITS),
    ):
        if name in measures and variable in summary:
            marked, values = summary[variable] > 0, summary[name]
            marked = marked.any([each for each in marked.dims if each not in values.dims])
            yield mark, marked.broadcast_like(values).transpose(*values.dims)
    if name in MEASURES and (flagged := _often_flagged(summary)):
        marked = reduce(operator.or_, flagged.values()).broadcast_like(summary[name])
        yield FLAGGED, marked.transpose(*summary[name].dims)


def _often_flagged(summary: xr.Dataset) -> dict[str, xr.DataArray]:
    rates = {flag: summary[f"{flag}_rate"] for flag in FLAGS if f"{flag}_rate" in summary}
    return {flag: rate >= _OFTEN for flag, rate in rates.items() if (rate >= _OFTEN).any()}


def explain_mark(summary: xr.Dataset, mark: str) -> str:
    """The note that goes with a mark."""
    level = " or ".join(f"{100 * each:g}%" for each in cubes.levels_of(summary))
    return {
        FLAGGED: " ".join(
            f"In a tenth of the fits or more, {FLAGS[flag]}. The measure {flag}_rate has the share."
            for flag in _often_flagged(summary)
        ),
        HEAVY_TAILS: "A few replications dominate this cell's squared errors, so its moments and "
        "their errors are unreliable. Use median_bias, median_absolute_error and iqr.",
        OWN_LEVEL: "The estimator's own interval or set, at the level that the estimator chose. "
        f"Only Wald intervals take the summary's level of {level}.",
        CUT_OFF: "Some sets reach the edge of their grid or lie off it, so the limits are the "
        "grid's. The measure n_cut_off counts them.",
    }[mark]


def unusual_counts(summary: xr.Dataset, name: str) -> Iterator[tuple[str, xr.DataArray]]:
    """The counts behind a measure, where the caption and the failures do not imply them."""
    values, total = summary[name], summary.get("n_run", summary.get("n_valid"))
    if total is None or "count" not in values.attrs:
        return
    shown = values.notnull()
    if "n_run" in summary and len(set(total.values[total.values > 0].tolist())) > 1:
        yield "n_run", total.where(shown)
    implied = total - summary["n_failed"] if "n_failed" in summary else total.max()
    if (count := values.attrs["count"]) in summary:
        yield count, summary[count].where(shown & (summary[count] != implied))
    if name in _NEEDING_TRUTH and "n_no_truth" in summary:
        yield "n_no_truth", summary["n_no_truth"].where(shown & (summary["n_no_truth"] > 0))


def without_truth(summary: xr.Dataset, measures: Sequence[str]) -> xr.DataArray | None:
    """The estimates that these measures cannot judge, if there are any."""
    if not {"mean", "mean_truth"} <= summary.keys() or not set(measures) & set(_NEEDING_TRUTH):
        return None
    reported = summary["mean"].notnull() | (summary.get("n_length", 0) > 0)
    unjudged = reported & summary["mean_truth"].isnull()
    return unjudged if unjudged.any() else None


def explain_no_truth(unjudged: xr.DataArray) -> str:
    """The note that names the estimates which match no true value."""
    dimensions = [name for name in ("parameter", "estimator") if name in unjudged.dims]
    named = unjudged.any([name for name in unjudged.dims if name not in dimensions])
    names = ["the estimates"]
    if dimensions:
        found = named.transpose(*dimensions).to_series().loc[lambda flags: flags]
        names = [" of ".join(map(str, each)) for each in found.index.to_frame().values]
    listed = ", ".join(names[:_MOST_NAMES]) + (", and others" if len(names) > _MOST_NAMES else "")
    return f"No true value has the same name as {listed}, so there is no bias or coverage."


def explain_level(summary: xr.Dataset, measures: Sequence[str]) -> str:
    """The note that gives the level, if a measure depends on it and it is no column."""
    endings = ("coverage", "rejection_rate", "_power", "length")
    if "level" in cubes.asked_dimensions(summary) or not any(x.endswith(endings) for x in measures):
        return ""
    level = float(summary.attrs.get("level", 0.95))
    if any(name.startswith("warp_speed") for name in measures):
        return (
            f"The level is {100 * level:g}% for intervals and {1 - level:.6g} for tests. "
            "Warp-speed measures take one resample a replication."
        )
    return f"The level is {100 * level:g}% for Wald intervals and {1 - level:.6g} for tests."


def explain_reference(summary: xr.Dataset, measures: Sequence[str], renaming: Renaming) -> str:
    """The note that names what paired measures compare with."""
    labels = [summary[name].attrs.get("reference") for name in measures if name in summary]
    if not (label := next(filter(None, labels), None)):
        return ""
    shown = renaming.label("estimator", label) or label
    return joined("", ["The reference is ", shown, ", on the replications that both have."])


def explain_thin_tails(summary: xr.Dataset, measures: Sequence[str]) -> str:
    """Why some quantiles have no error. Empty if all have one."""
    if "quantile" not in measures or "quantile_mcse" not in summary:
        return ""
    lacking = (summary["quantile"].notnull() & summary["quantile_mcse"].isnull()).any()
    return "A quantile without an error has too few replications beyond it." if lacking else ""


def explain_failures(summary: xr.Dataset) -> str:
    """The failed fits by cause. Empty if there are none."""
    if "status_count" not in summary:
        return ""
    failed = {Status[name.upper()]: count for name, count in cubes.status_counts(summary).items()}
    causes = [
        f"{code.label} ({count:,})"
        for code, count in failed.items()
        if code not in (Status.OK, Status.NOT_APPLICABLE)
    ]
    return f"Failed fits are left out: {', '.join(causes)}." if causes else ""


def for_figure(summary: xr.Dataset, name: str) -> str:
    """What the marks on intervals would say, for a figure, which has no place for them."""
    notes = []
    for mark, marked in marks_of(summary, name):
        if mark != HEAVY_TAILS and marked.any() and "estimator" in marked.dims:
            concerned = marked.any([each for each in marked.dims if each != "estimator"])
            names = ", ".join(map(str, concerned["estimator"].values[concerned.values]))
            notes.append(f" For {names}: {explain_mark(summary, mark)}")
    return "".join(notes)
