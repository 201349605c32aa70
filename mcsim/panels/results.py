"""What a fit on real data reports."""

import json
import math
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import pandas as pd

from mcsim._console import printable
from mcsim.estimators import GandhiNavarroRivers, Terc
from mcsim.estimators._panel import PanelEstimator
from mcsim.model import AnyEstimator, Status
from mcsim.model.description import describe
from mcsim.report.escaping import one_line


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
        interval: Limits that are not Wald's, such as the projections of a confidence set.
        p_value: By test.
        diagnostics: All else that the estimator reports.
        observations: The rows that the estimator used. It may need more of a row than that it is
            complete, such as its lag.
        rows: The rows of the frame.
        firms: The firms, or markets, among the complete rows.
        dropped: The rows that were not used, by reason.
        warnings: What to know before trusting the numbers.
        productivity: Aligned with the frame, and NaN where it is unknown. None if the method has
            none.
        data: The `Panel` or `CrossSection` that the estimator saw.
        fitted: All that the estimator fits by row, such as elasticities, aligned with the frame.
            The column `usable` marks the rows at which the estimator vouches for them.
        covariance: That of the estimates. It is empty if the method gives none.
        returns_to_scale: With the test of constancy. None without all elasticities.
        periods, lags: In a panel, the periods that have complete rows, and the complete rows
            whose firm has one in the period before.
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
    _cluster: str | None = field(default=None, repr=False)

    @classmethod
    def _refused(cls, method: AnyEstimator, rows: int, reason: str) -> "FitResult":
        status = Status.NOT_APPLICABLE
        return cls(method, status, {}, {}, {}, {}, {}, 0, rows, 0, {}, [reason], None, None)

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
                "covariance": self.covariance.to_dict(),
                "returns_to_scale": self.returns_to_scale and self.returns_to_scale._asdict(),
            }
        )

    def __str__(self) -> str:
        lines = [f"{type(self.estimator).__name__}: {self.status.label}"]
        limits = {
            end: {name: pair[at] for name, pair in self.interval.items()}
            for at, end in enumerate(("lower", "upper"))
        }
        columns = {"estimate": self.estimate, "std_error": self.std_error, **limits}
        if columns := {name: values for name, values in columns.items() if values}:
            lines += [
                "",
                pd.DataFrame(columns).to_string(float_format="{:.6f}".format, na_rep=""),
                "",
            ]
        lines += filter(None, [self._errors_note()])
        if self.interval and isinstance(level := getattr(self.estimator, "level", None), float):
            lines.append(f"The limits are those of the level {100 * level:g}%.")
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

    def _errors_note(self) -> str:
        clusters = self.diagnostics.get("clusters", math.inf)
        if not self.std_error:
            return ""
        if isinstance(self.estimator, PanelEstimator | Terc):
            if resamples := getattr(self.estimator, "bootstrap", 0):
                return f"Standard errors from {resamples} bootstrap samples of firms."
            if resamples := getattr(self.estimator, "subsamples", 0):
                return f"Standard errors from {resamples} subsamples of firms."
            if self._cluster:
                return f"Standard errors are clustered by {self._cluster}; use t({clusters - 1:g})."
            return "Standard errors are clustered by firm."
        if clusters < self.observations:
            df = clusters - len(self.estimate) if self._df is None else self._df
            return f"Standard errors are clustered by {clusters:.0f} markets; use t({df:g})."
        return ""

    def _findings(self) -> Iterator[str]:
        if scale := self.returns_to_scale:
            test = f" ({scale.std_error:.4f}); p-value of constancy: {scale.p_value:.4g}"
            yield f"Returns to scale: {scale.estimate:.4f}{test * (scale.std_error > 0)}"
        for name, p in self.p_value.items():
            yield from [f"p-value of {name}: {p:.4g}"] * (not math.isnan(p))
        if "set_share" in self.diagnostics:
            yield f"The joint set holds {self.diagnostics['set_share']:.1%} of the grid."
        # That estimator assumes competition, so its markups say nothing.
        if "markup" in self.fitted and not isinstance(self.estimator, GandhiNavarroRivers):
            low, median, high = self.fitted["markup"].quantile([0.25, 0.5, 0.75])
            net = "net of" if "markup_uncorrected" in self.fitted else "with"
            yield (
                f"Markups, {net} the noise in output: median {median:.3f}, "
                f"quartiles {low:.3f} and {high:.3f}."
            )


def _finite(value: Any) -> Any:
    if isinstance(value, dict):
        return {key: _finite(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_finite(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value
