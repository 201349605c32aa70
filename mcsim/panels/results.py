"""What a fit on real data reports."""

import json
import math
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import pandas as pd

from mcsim.model import AnyEstimator, Status
from mcsim.model.real_data import advice_of, is_built_in
from mcsim.model.settings.description import describe
from mcsim.panels import aggregates
from mcsim.report.escaping import one_line, printable


def level_of(method: AnyEstimator) -> float:
    """The level of an estimator's intervals."""
    level = getattr(method, "level", None)
    return level if isinstance(level, float) and 0.5 < level < 1 else 0.95


class ReturnsToScale(NamedTuple):
    """The sum of the elasticities, and the two-sided Wald test that it is 1."""

    estimate: float
    std_error: float
    p_value: float


@dataclass(frozen=True)
class FitResult:
    """The result of `mcsim.fit`. Elasticities go by the name of their column.

    Attributes:
        estimator: What was fitted.
        status: Unless it is `OK`, there are no estimates.
        estimate, std_error: By column, and by name for any other parameter.
        interval: The estimator's own, such as the projections of a confidence set, or else Wald's.
            Their level is the estimator's `level`, or 95%.
        p_value: By test.
        diagnostics: All else that the estimator reports.
        observations: The rows that the estimator used. It may need more of a row than that it is
            complete, such as its lag.
        rows: The rows of the frame.
        firms: The firms, or markets, among the complete rows; for `dynamic_panel`, those that have
            an equation.
        dropped: The rows that were not used, by reason.
        warnings: What to know before trusting the numbers.
        productivity: In logs, with any period effects. It is aligned with the frame, and NaN where
            it is unknown. None if the method has none.
        data: The `Panel` or `CrossSection` that the estimator saw.
        fitted: All that the estimator fits by row, such as elasticities, aligned with the frame.
            The column `usable` marks the rows at which the estimator vouches for them.
        covariance: That of the estimates. It is empty if the method gives none.
        returns_to_scale: With the test of constancy. None without all elasticities.
        periods, lags: In a panel, the periods that have complete rows, and the complete rows
            whose firm has one in the period before.
        share_of: The input whose share was given.
    """

    estimator: AnyEstimator
    status: Status
    estimate: dict[str, float]
    std_error: dict[str, float]
    interval: dict[str, tuple[float, float]]
    p_value: dict[str, float]
    diagnostics: dict[str, float]
    observations: int
    rows: int
    firms: int
    dropped: dict[str, int]
    warnings: list[str]
    productivity: pd.Series | None = field(repr=False)
    data: Any = field(repr=False)
    _fitted_productivity: Any = field(default=None, repr=False)
    fitted: pd.DataFrame = field(default_factory=pd.DataFrame, repr=False)
    _df: float | None = field(default=None, repr=False)
    covariance: pd.DataFrame = field(default_factory=pd.DataFrame, repr=False)
    returns_to_scale: ReturnsToScale | None = None
    periods: int | None = None
    lags: int | None = None
    share_of: str | None = None
    _cluster: str | None = field(default=None, repr=False)
    _dummies: dict[str, list[str]] = field(default_factory=dict, repr=False)
    _firms: aggregates.Firms | None = field(default=None, repr=False)
    _outcome: str | None = field(default=None, repr=False)  # where the status would mislead

    @classmethod
    def _refused(cls, method: AnyEstimator, rows: int, reason: str) -> "FitResult":
        status = Status.NOT_APPLICABLE
        return cls(method, status, {}, {}, {}, {}, {}, 0, rows, 0, {}, [reason], None, None)

    def aggregate_productivity(
        self, by: str | None = None, size: str | None = None
    ) -> pd.DataFrame:
        """Log productivity by period, with the decomposition of Olley and Pakes.

        The columns are `firms`, those `left_out`, the `aggregate`, which is weighted by size, its
        two parts `mean` and `covariance`, and its `growth` since the first period.

        Args:
            by: A column of the fitted frame, whose groups are aggregated apart.
            size: A column to weight by in place of output, and in logs if that is.
        """
        return aggregates.indexed(aggregates.productivity(self._firms, by, size), by)

    def aggregate_markups(self, by: str | None = None, size: str | None = None) -> pd.DataFrame:
        """The usable markups by period. The arguments are those of `aggregate_productivity`.

        The columns are `firms`, those `left_out`, the plain `mean` and `median`, and the means
        `weighted` by size and `cost_weighted` by what was spent on the input.
        """
        return aggregates.indexed(aggregates.markups(self._firms, by, size), by)

    def to_json(self) -> str:
        """One JSON object, with null for what is not a number."""
        return json.dumps(self._as_data(), indent=2, allow_nan=False)

    def _as_data(self) -> dict[str, Any]:
        names = ("estimate", "std_error", "interval", "p_value", "diagnostics")
        counts = ("observations", "rows", "firms", "periods", "lags", "dropped", "warnings")
        return _finite(
            {
                "estimator": describe(self.estimator),
                "status": self.status.name.lower(),
                **{name: getattr(self, name) for name in (*names, *counts)},
                "share_of": self.share_of,
                "covariance": self.covariance.to_dict(),
                "returns_to_scale": self.returns_to_scale and self.returns_to_scale._asdict(),
            }
        )

    def __str__(self) -> str:
        lines = [f"{type(self.estimator).__name__}: {self._status_in_words}"]
        limits = {
            end: {name: pair[at] for name, pair in self.interval.items()}
            for at, end in enumerate(("lower", "upper"))
        }
        columns = {"estimate": self.estimate, "std_error": self.std_error, **limits}
        if columns := {name: values for name, values in columns.items() if values}:
            numbers = pd.DataFrame(columns).drop(self._folded_names, errors="ignore")
            shown = numbers.map(lambda x: "" if math.isnan(x) else f"{x:.6f}")
            for name in self._folded:
                shown.loc[f"{name} dummies"] = ["yes", *[""] * (len(columns) - 1)]
            lines += ["", shown.to_string(), ""]
        lines += filter(None, [self._errors_note(), self._limits_note()])
        lines += self._findings()
        if self.periods is not None:
            lines.append(
                f"{self.firms:,} firms, {self.periods:,} periods, {self.lags:,} usable lags."
            )
        lines.append(f"Used {self.observations:,} of {self.rows:,} rows.")
        lines += [
            f"  dropped {count:,}: {one_line(reason)}" for reason, count in self.dropped.items()
        ]
        lines += [f"Warning: {one_line(warning)}" for warning in self.warnings]
        return printable("\n".join(lines))

    @property
    def _status_in_words(self) -> str:
        return self._outcome or self.status.label

    @property
    def _folded(self) -> dict[str, list[str]]:
        """The dummies that tables show as one row. A single one is a coefficient like any other."""
        return {column: names for column, names in self._dummies.items() if len(names) > 1}

    @property
    def _folded_names(self) -> list[str]:
        return [
            x for names in self._folded.values() for name in names for x in (name, f"lag_{name}")
        ]

    def _limits_note(self) -> str:
        if not self.interval:
            return ""
        level = level_of(self.estimator)
        if is_built_in(self.estimator) or level == getattr(self.estimator, "level", None):
            return f"The limits are those of the level {100 * level:g}%."
        return "Limits that the estimator does not give itself are Wald's, at the level 95%."

    def _errors_note(self) -> str:
        clusters = self.diagnostics.get("clusters", math.inf)
        if not self.std_error:
            return ""
        if source := advice_of(self.estimator)._source_of_errors():
            if self._cluster:
                return f"Standard errors are clustered by {self._cluster}; use t({clusters - 1:g})."
            return source
        if clusters < self.observations:
            df = clusters - len(self.estimate) if self._df is None else self._df
            return f"Standard errors are clustered by {clusters:.0f} markets; use t({df:g})."
        return ""

    def _findings(self) -> Iterator[str]:
        if scale := self.returns_to_scale:
            test = f" ({scale.std_error:.4f}); p-value of constancy: {scale.p_value:.4g}"
            yield f"Returns to scale: {scale.estimate:.4f}{test if scale.std_error > 0 else ''}"
        for name, p in self.p_value.items():
            if not math.isnan(p):
                yield f"p-value of {name}: {p:.4g}{self._j_statistic() if name == 'j' else ''}"
        if "instruments" in self.diagnostics:
            yield f"{self.diagnostics['instruments']:,.0f} instruments."
        if "set_share" in self.diagnostics:
            yield f"The joint set holds {self.diagnostics['set_share']:.1%} of the grid."
        yield from filter(None, [self._markups_note()])

    def _j_statistic(self) -> str:
        if not {"j_statistic", "j_df"} <= self.diagnostics.keys():
            return ""
        statistic, df = self.diagnostics["j_statistic"], self.diagnostics["j_df"]
        return f" (J = {statistic:.2f} with {df:.0f} degrees of freedom)"

    def _markups_note(self) -> str:
        if self.share_of is None or "markup" not in self.fitted:
            return ""
        if advice_of(self.estimator)._models_share:
            return f"The share is that of {self.share_of}."
        usable = self.fitted["markup"][self.fitted["usable"]]
        if usable.isna().all():
            return f"No markup of {self.share_of} is usable."
        low, median, high = usable.quantile([0.25, 0.5, 0.75])
        net = "net of" if "markup_uncorrected" in self.fitted else "with"
        return (
            f"Markups from the share of {self.share_of}, {net} the noise in output: median "
            f"{median:.3f}, quartiles {low:.3f} and {high:.3f}."
        )


def _finite(value: Any) -> Any:
    if isinstance(value, dict):
        return {key: _finite(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_finite(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value
