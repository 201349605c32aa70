"""`mcsim.worst_case`: the settings within a box at which a measure is worst."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any, Literal

import numpy as np
import pandas as pd
import xarray as xr

from mcsim.analysis.entries import MEANS, ChosenMeasure, is_share
from mcsim.analysis.statistics import Z_95
from mcsim.engine.jax_settings import standard_numbers
from mcsim.engine.jobs import Compile
from mcsim.engine.sources import warn
from mcsim.model import AnyDesign, AnyEstimator, DataError, Scorer, SettingError
from mcsim.model.dimensions.box import POINT
from mcsim.model.flags import FLAGS
from mcsim.model.settings.coercion import Count, coerce
from mcsim.study.api import base_cells
from mcsim.study.options import Options
from mcsim.study.search.trials import Measure, Trials, asked_for
from mcsim.study.spaces import is_space
from mcsim.study.sweep import Cell, box_of

Worst = Literal["lowest", "highest", "largest"]

REPLICATIONS, BUDGET = 5000, 100_000
_BADNESS = {"lowest": np.negative, "highest": np.positive, "largest": np.abs}
_NEITHER_GOOD_NOR_BAD = (
    "own_measure",
    "mean",
    "median",
    "quantile",
    "mean_score",
    "mean_diagnostic",
)


@dataclass(frozen=True)
class WorstCase:
    """The worst that a search has found. A narrow place that it missed may be worse.

    Attributes:
        measure: Its name.
        settings: Where that is.
        value: The measure there, from replications that the search did not see.
        interval: Its 95% Monte Carlo interval.
        notes: What else a reader must know: failed fits, impossible settings, flags and edges.
        trials: Each point of the search, with its replications, failed fits, value, error, and the
            reason if its settings are impossible.
        summary: That of the fresh replications, with every measure.
    """

    measure: str
    settings: dict[str, Any]
    value: float
    interval: tuple[float, float]
    notes: list[str]
    trials: pd.DataFrame = field(repr=False, compare=False)
    summary: xr.Dataset = field(repr=False, compare=False)

    def __str__(self) -> str:
        lower, upper = self.interval
        decimals = max(1 - int(np.floor(np.log10(max(upper - lower, 1e-9)))), 0)
        value, low, high = (f"{each:z.{decimals}f}" for each in (self.value, lower, upper))
        found = (
            f"The worst {self.measure} found is {value} (95% Monte Carlo interval: {low} to {high})"
        )
        return " ".join([f"{found}, at {_in_words(self.settings)}.", *self.notes])


def worst_case(
    design: AnyDesign,
    estimator: AnyEstimator | Mapping[str, AnyEstimator],
    *,
    within: Mapping[str, Any],
    measure: Measure = "coverage",
    worst: Worst | None = None,
    parameter: str | None = None,
    select: Mapping[str, Any] | None = None,
    level: float = 0.95,
    null_value: float | Mapping[str, Any] = 0.0,
    budget: int = BUDGET,
    replications: int = REPLICATIONS,
    seed: int = 0,
    scorer: Scorer | None = None,
    timeout: float | None = None,
    compile: Compile = "auto",
    device: Literal["auto", "cpu", "gpu"] = "auto",
    progress: bool = True,
) -> WorstCase:
    """Search a box of settings for the place where a measure is worst.

    Args:
        design: As in `solve`. So are all arguments that are not listed here.
        estimator: One estimator. For where one loses most to another, give both by name, the
            reference first, and a measure such as `relative_rmse`.
        within: The range or the values of each setting, as `space` takes them.
        worst: Whether that is the `lowest` value, the `highest`, or the `largest` in size. By
            default it is the lowest coverage, the largest bias, and the highest of most others. So
            a rejection rate counts as a size, and a power needs `lowest`.
        budget: The replications that the search may spend.
        replications: The fresh ones that give the value at the place found.
    """
    if isinstance(design, Mapping):
        raise SettingError("worst_case takes one design.")
    choice, summary = asked_for(measure, parameter, select, level=level, null_value=null_value)
    options = Options(
        replications,
        timeout=timeout,
        compile=compile,
        device=device,
        progress=progress,
        summary=summary,
    )
    if isinstance(within, Mapping) and is_space(within.get(POINT)):
        within = within[POINT]["within"]
    (cell,) = base_cells(design, estimator, scorer, seed)
    return worst_case_of(cell, options, within, choice, worst, budget)


@standard_numbers()
def worst_case_of(
    cell: Cell, options: Options, within: Any, choice: ChosenMeasure, worst: Any, budget: Any
) -> WorstCase:
    """`worst_case`, for a cell that has been built."""
    from mcsim.analysis.surfaces.searching import BoxSearch, least_budget

    name = coerce("measure", choice.measure, str)
    badness = _BADNESS[coerce("worst", worst or _default_direction(name), Worst)]
    fewest = 10 if is_share(name) or name in MEANS else 20 if "warp_speed" not in name else 200
    if coerce("budget", budget, Count) < least_budget(fewest):
        raise SettingError(f"A search for {name} needs at least budget={least_budget(fewest)}.")
    points = _Points(cell, within, choice, Trials(options, cell.seed, choice))
    candidates = BoxSearch(points.box, points.evaluate, badness, is_share(name), cell.seed).run(
        budget, fewest
    )
    trials = pd.DataFrame(points.records)
    possible = (x for x in points.box.points(candidates) if isinstance(points.cell_at(x), Cell))
    if (settings := next(possible, None)) is None:
        raise DataError(
            " ".join([f"Too few points of the box have a {name}.", *_gaps(trials, name)])
        )

    summary = points.trials.summary([points.cell_at(settings)], options.replications)
    value, error, count = choice.of(summary).tolist()
    if not np.isfinite(value + error):
        raise DataError(
            f"The search ended at {_in_words(settings)}, where a fresh run has no {name} with an "
            f"error: {int(summary['n_failed'].sum()):,} fits of {options.replications:,} failed."
        )
    gaps = _gaps(trials, name) + _about(summary, name)
    for note in gaps:
        warn(note)
    sides = points.box.sides.items()
    if edges := [k for k, x in sides if x.is_numeric and settings[k] in (x.low, x.high)]:
        gaps.append(f"That is an edge of the box in {', '.join(edges)}.")
    interval = (
        _wilson(value, count) if is_share(name) else (value - Z_95 * error, value + Z_95 * error)
    )
    return WorstCase(name, settings, value, interval, gaps, trials, summary)


def _default_direction(measure: str) -> Worst:
    if measure in _NEITHER_GOOD_NOR_BAD:
        raise SettingError(f"Say which {measure} is worst: worst='lowest', 'highest' or 'largest'.")
    if measure.endswith(("coverage", "gain")):
        return "lowest"
    return "largest" if "bias" in measure or measure == "model_se_error" else "highest"


class _Points:
    """Runs points of the unit cube, and keeps a record of each."""

    def __init__(self, cell: Cell, within: Any, choice: ChosenMeasure, trials: Trials) -> None:
        self._cell, self._choice = replace(cell, labels={}), choice
        self.box, self.trials = box_of(cell, within), trials
        self.records: list[dict[str, Any]] = []

    def cell_at(self, settings: Mapping[str, Any]) -> Any:
        """The cell, or the reason why there is none."""
        changes = {path: x for key, x in settings.items() for path in self._cell.paths(key)}
        try:
            return self._cell.changed(changes)
        except SettingError as refusal:
            return str(refusal)

    def evaluate(self, shares: np.ndarray, replications: int) -> Any:
        points = self.box.points(shares)
        found = list(map(self.cell_at, points))
        cells = {
            at: replace(each, labels={POINT: at}, stream=at + 1)
            for at, each in enumerate(found)
            if isinstance(each, Cell)
        }
        results, failed = np.full((3, len(points)), np.nan), np.zeros(len(points), int)
        if cells:
            summary = self.trials.summary(list(cells.values()), replications)
            results[:, list(cells)] = self._choice.of(summary, POINT)
            failed[list(cells)] = summary["n_failed"].max("estimator").values
        self.records += [
            {**settings, "replications": replications * (at in cells), "failed": failed[at]}
            | {"value": results[0, at], "mcse": results[1, at]}
            | {"impossible": "" if at in cells else found[at]}
            for at, settings in enumerate(points)
        ]
        spent = sum(each["replications"] for each in self.records)
        self.trials.say(f"{len(self.records):,} points in {spent:,} replications")
        return results


def _gaps(trials: pd.DataFrame, measure: str) -> list[str]:
    """What the search could not see."""
    notes, impossible = [], trials["impossible"][trials["impossible"] != ""]
    if len(impossible):
        notes.append(
            f"{len(impossible):,} of the {len(trials):,} points have impossible settings. "
            f"{impossible.iloc[0].rstrip('.')}."
        )
    if failed := trials["failed"].sum():
        most = trials.loc[(trials["failed"] / trials["replications"]).idxmax()]
        notes.append(
            f"In the search, {failed:,} fits of {trials['replications'].sum():,} failed, and "
            f"{measure} leaves them out. Most did at {_in_words(most.iloc[:-5].to_dict())}: "
            f"{most['failed']} of {most['replications']}."
        )
    if blank := int((trials["mcse"].isna() & (trials["impossible"] == "")).sum()):
        notes.append(f"{blank:,} points have no {measure}, so the worst may lie among them.")
    return notes


def _about(summary: xr.Dataset, measure: str) -> list[str]:
    """The failures and flags at the place found."""
    notes = []
    if failed := int(summary["n_failed"].sum()):
        notes.append(
            f"At the place found, {failed:,} fits of {int(summary['n_run'].sum()):,} failed."
        )
    for flag in FLAGS:
        if f"{flag}_rate" in summary and (rate := float(summary[f"{flag}_rate"].max())) >= 0.1:
            notes.append(f"There {rate:.0%} of the fits have the flag {flag}.")
    if measure in ("bias", "mse", "rmse", "sd", "relative_rmse") and summary["heavy_tailed"].any():
        notes.append("There a few replications dominate the errors, so use a median measure.")
    return notes


def _wilson(share: float, count: float) -> tuple[float, float]:
    centre = (share + Z_95**2 / (2 * count)) / (1 + Z_95**2 / count)
    margin = Z_95 * (share * (1 - share) * count + Z_95**2 / 4) ** 0.5 / (count + Z_95**2)
    return max(centre - margin, 0.0), min(centre + margin, 1.0)


def _in_words(settings: Mapping[str, Any]) -> str:
    return ", ".join(
        f"{name}={value:.4g}" if isinstance(value, float) else f"{name}={value}"
        for name, value in settings.items()
    )
