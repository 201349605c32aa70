"""What a fit on real data reports."""

import json
import math
from dataclasses import dataclass, field
from typing import Any

import pandas as pd

from mcsim.estimators._panel import PanelEstimator
from mcsim.model import AnyEstimator, Status
from mcsim.model.description import describe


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

    def to_json(self) -> str:
        """One JSON object, with null for what is not a number."""
        names = ("estimate", "std_error", "interval", "p_value", "diagnostics")
        counts = ("observations", "rows", "firms", "dropped", "warnings")
        content = {
            "estimator": describe(self.estimator),
            "status": self.status.name.lower(),
            **{name: getattr(self, name) for name in (*names, *counts)},
        }
        return json.dumps(_finite(content), indent=2, allow_nan=False)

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
        built_in = isinstance(self.estimator, PanelEstimator)
        if built_in and (resamples := getattr(self.estimator, "bootstrap", 0)):
            lines.append(f"Standard errors from {resamples} bootstrap samples of firms.")
        elif built_in and self.std_error:
            lines.append("Standard errors are clustered by firm.")
        elif self.std_error and self.diagnostics.get("clusters", math.inf) < self.observations:
            markets = int(self.diagnostics["clusters"])
            df = markets - len(self.estimate) if self._df is None else self._df
            lines.append(f"Standard errors are clustered by {markets} markets; use t({df:g}).")
        if self.interval and isinstance(level := getattr(self.estimator, "level", None), float):
            lines.append(f"The limits are those of the level {100 * level:g}%.")
        lines += [
            f"p-value of {name}: {p:.4g}" for name, p in self.p_value.items() if not math.isnan(p)
        ]
        lines.append(f"Used {self.observations:,} of {self.rows:,} rows.")
        lines += [f"  dropped {count:,}: {reason}" for reason, count in self.dropped.items()]
        return "\n".join([*lines, *(f"Warning: {warning}" for warning in self.warnings)])


def _finite(value: Any) -> Any:
    if isinstance(value, dict):
        return {key: _finite(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_finite(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value
