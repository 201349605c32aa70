"""`mcsim.solve`: the setting at which a measure reaches a target."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, Literal

import pandas as pd
from scipy import special

from mcsim.analysis.crossing import Flat, NotCrossed, Search, Trial
from mcsim.analysis.entries import ChosenMeasure
from mcsim.engine.jax_settings import standard_numbers
from mcsim.engine.jobs import Compile
from mcsim.engine.sources import warn
from mcsim.model import AnyDesign, AnyEstimator, DataError, Scorer, SettingError
from mcsim.model.settings.coercion import coerce
from mcsim.study.api import base_cells
from mcsim.study.options import Options
from mcsim.study.search.trials import Measure, Trials, asked_for
from mcsim.study.sweep import Cell

REPLICATIONS = 20_000
_SHARES = ("coverage", "rate", "surface")
_POSITIVE = (
    *("sd", "mse", "rmse", "mean_absolute_error", "median_absolute_error", "iqr", "mean_se"),
    *("model_se", "mean_variance", "median_variance", "interval_length", "median_interval_length"),
    *("relative_rmse", "relative_mse", "relative_sd", "relative_interval_length"),
)


class OutOfRangeError(SettingError):
    """The measure does not reach its target in the range."""


@dataclass(frozen=True)
class Solution:
    """Where a measure reaches its target.

    Attributes:
        setting: The name of the setting that was varied.
        value: Its value there. An integer is the first at or past the crossing.
        interval: The 95% Monte Carlo interval of the crossing. Integers are rounded outwards.
        trials: Each run in turn, with its replications, failed fits, measure and error.
    """

    setting: str
    value: float
    interval: tuple[float, float]
    trials: pd.DataFrame = field(repr=False, compare=False)

    def __str__(self) -> str:
        lower, upper = self.interval
        decimals = 0
        if not isinstance(self.value, int):
            decimals = max(1 - math.floor(math.log10(max(upper - lower, 1e-9))), 0)
        value, low, high = (f"{each:z.{decimals}f}" for each in (self.value, lower, upper))
        return f"{self.setting} = {value} (95% Monte Carlo interval: {low} to {high})"


def solve(
    design: AnyDesign,
    estimator: AnyEstimator | Mapping[str, AnyEstimator],
    *,
    vary: str,
    between: Sequence[float],
    target: float,
    measure: Measure = "rejection_rate",
    parameter: str | None = None,
    select: Mapping[str, Any] | None = None,
    level: float = 0.95,
    null_value: float | Mapping[str, Any] = 0.0,
    replications: int = REPLICATIONS,
    seed: int = 0,
    scorer: Scorer | None = None,
    timeout: float | None = None,
    compile: Compile = "auto",
    device: Literal["auto", "cpu", "gpu"] = "auto",
    progress: bool = True,
) -> Solution:
    """The setting at which a measure reaches a target, such as the sample size for a power.

    The measure must rise or fall smoothly over the range. If it does not cross the target there, a
    `SettingError` gives its values at both ends.

    Args:
        design: As in `run`. So are `seed`, `scorer`, `timeout`, `compile`, `device` and `progress`.
        estimator: One estimator, or several by name for a measure that compares them.
        vary: An integer or float setting, named as in a sweep.
        between: Its lowest and highest value.
        target: The value that the measure is to reach.
        measure: A variable of the summary, or your own `f(estimate, truth)`. For an estimator that
            gives only p-values, `rejection_rate` means `test_rejection_rate`.
        parameter: The parameter to judge, if there are several.
        select: The same for other dimensions, as in `{"test": "J"}`.
        level: As in `summarize`. So is `null_value`.
        replications: Those of the run at the answer. All runs together take about twice as many.
    """
    if isinstance(design, Mapping):
        raise SettingError("solve takes one design.")
    choice, summary = asked_for(measure, parameter, select, level=level, null_value=null_value)
    options = Options(
        replications,
        timeout=timeout,
        compile=compile,
        device=device,
        progress=progress,
        summary=summary,
    )
    (cell,) = base_cells(design, estimator, scorer, seed)
    return solve_cell(cell, options, vary, between, Goal(choice.measure, target, choice.select))


@dataclass(frozen=True)
class Goal:
    """One entry of the summary, and the value that it is to reach."""

    measure: str
    target: float
    select: Mapping[str, Any]

    def __post_init__(self) -> None:
        target = coerce("target", self.target, float)
        if coerce("measure", self.measure, str).endswith(_SHARES) and not 0 < target < 1:
            raise SettingError(
                f"The target of {self.measure} must be between 0 and 1, not {target}."
            )
        if not math.isfinite(target) or (self.measure in _POSITIVE and target <= 0):
            raise SettingError(f"{self.measure} cannot reach {target}.")

    @property
    def fewest(self) -> int:
        """The replications of a pilot. A share says little until the rarer outcome has occurred."""
        rarer = min(self.target, 1 - self.target) if self.measure.endswith(_SHARES) else 1
        return max(math.ceil(round(20 / rarer, 6)), 100)

    def trial(self, setting: float, value: float, error: float, count: int) -> Trial:
        """Power is nearly straight in probits, and a spread in logs."""
        if self.measure.endswith(_SHARES):
            share = min(max(value, 0.5 / count), 1 - 0.5 / count)
            probit = special.ndtri(share)
            slope = math.sqrt(2 * math.pi) * math.exp(probit**2 / 2)
            error = slope * math.sqrt(share * (1 - share) / count)
            return Trial(setting, probit - special.ndtri(self.target), error, share != value)
        if self.measure in _POSITIVE:
            if value <= 0:
                return Trial(setting, -50.0, 0.0, True)
            return Trial(setting, math.log(value / self.target), error / value)
        return Trial(setting, value - self.target, error)


@standard_numbers()
def solve_cell(cell: Cell, options: Options, vary: str, between: Any, goal: Goal) -> Solution:
    """`solve`, for a cell that has been built."""
    paths = cell.paths(coerce("vary", vary, str))
    low, high = _range(cell, paths, between)
    if options.replications < 2 * goal.fewest:
        raise SettingError(f"This target needs at least replications={2 * goal.fewest}.")
    choice = ChosenMeasure(goal.measure, goal.select)
    runs = Trials(options, cell.seed, choice)
    whole = isinstance(low, int)
    records: list[tuple[float, int, int, float, float]] = []

    def evaluate(setting: float, replications: int) -> Trial:
        changed = replace(cell.changed(dict.fromkeys(paths, setting)), labels={})
        summary = runs.summary([changed], replications)
        (value, error, count), failed = choice.of(summary).tolist(), int(summary["n_failed"].sum())
        if not (math.isfinite(value) and math.isfinite(error)):
            raise DataError(
                f"At {vary}={setting:g} there is no {goal.measure} with a Monte Carlo error; "
                f"{failed:,} fits of {replications:,} failed. Narrow the range, or check that the "
                "estimator reports what the measure needs."
            )
        records.append((setting, replications, failed, value, error))
        line = f"{vary}={setting:g}: {goal.measure} {value:.4g} ({error:.2g})"
        runs.say(f"{line} in {replications:,} replications")
        return goal.trial(setting, value, error, count)

    try:
        crossing = Search(evaluate, low, high, whole, options.replications, goal.fewest).run()
    except NotCrossed as refusal:
        last = {
            setting: f"{value:.4g} (error {error:.2g})" for setting, *_, value, error in records
        }
        verdict = "is met throughout" if isinstance(refusal, Flat) else "lies outside"
        raise OutOfRangeError(
            f"The target {goal.target:g} {verdict} the range: {goal.measure} is {last[low]} at "
            f"{vary}={low:g}, and {last[high]} at {vary}={high:g}. Choose other limits, between "
            "which it only rises or only falls."
        ) from None
    value, lower, upper, smooth = crossing
    if whole:
        value, lower, upper = (
            math.ceil(value - 1e-9),
            math.floor(lower + 1e-9),
            math.ceil(upper - 1e-9),
        )
    trials = pd.DataFrame(records, columns=["setting", "replications", "failed", "value", "mcse"])
    _warn_of_doubts(
        trials,
        goal,
        smooth,
        math.isclose(crossing.lower, low) or math.isclose(crossing.upper, high),
    )
    return Solution(vary, value, (lower, upper), trials)


def _range(cell: Cell, paths: Sequence[str], between: Any) -> tuple[float, float]:
    """The limits, in the type of the setting and checked by its owner."""
    low, high = coerce("between", between, tuple[float, float])
    if not -math.inf < low < high < math.inf:
        raise SettingError(f"between must be two finite numbers, the lower first, not {between!r}.")
    low, high = (cell.changed(dict.fromkeys(paths, end)).value(paths[0]) for end in (low, high))
    return low, high


def _warn_of_doubts(trials: pd.DataFrame, goal: Goal, smooth: bool, at_an_end: bool) -> None:
    if not smooth:
        warn(f"{goal.measure} is not smooth near the answer, so the interval may be wrong.")
    if at_an_end:
        warn("The interval reaches an end of the range, and the answer may lie beyond it.")
    if failed := trials["failed"].iloc[-1]:
        total = trials["replications"].iloc[-1]
        warn(f"At the answer, {failed:,} fits of {total:,} failed. {goal.measure} leaves them out.")
