"""How one fit is laid out as a row of numbers, and the names that the cubes use."""

import itertools
import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

MEASURES = (
    "mean",
    "median",
    "bias",
    "relative_bias",
    "sd",
    "mse",
    "rmse",
    "mean_absolute_error",
    "median_bias",
    "median_absolute_error",
    "iqr",
    "mean_se",
    "model_se",
    "model_se_error",
    "mean_variance",
    "median_variance",
    "bias_eliminated_coverage",
    "coverage",
    "rejection_rate",
    "interval_length",
    "precision_gain",
    "bias_difference",
    "mse_difference",
    "median_interval_length",
    "relative_rmse",
    "relative_mse",
    "relative_sd",
    "relative_interval_length",
)
# Only some studies have these.
FURTHER_MEASURES = ("simultaneous_coverage", "warp_speed_coverage", "warp_speed_rejection_rate")

# The summary's name for the average of each further variable of the draws.
AVERAGES = {
    "lower": "mean_lower",
    "upper": "mean_upper",
    "p_value": "test_rejection_rate",
    "diagnostics": "mean_diagnostic",
    "scores": "mean_score",
    "rejected": "rejection_surface",
    "set_share": "mean_set_share",
    "seconds": "mean_seconds",
    "warned": "warning_rate",
}

# These say something about a failed fit too; all else would be a plausible number.
KEPT_ON_FAILURE = ("status", "truth", "diagnostics", "seconds", "warned", "message")

SAMPLE_CHECKSUM = "sample_checksum"  # a variable of the draws, which belongs to no estimator
GRID_PREFIX = "grid_"
AXES = "axes"  # a variable of a row, whose labels such as "irf:horizon" name the axis of each path
ASKED = "argument"  # an attribute of what exists only because summarize was asked for it
RESULT_DIMENSIONS = ("parameter", "test", "diagnostic", "quantity", "score", "outcome", "warning")
_ONLY_WITH_PYTHON = ("seconds", "message", "warned", "warning")
_OTHER_NAMES = (
    *("estimator", "replication", "estimate", "std_error", "truth", "status", "df", "covered"),
    *("n_valid", "n_std_error", "n_interval", "n_paired", "n_run", "n_failed", "status_count"),
    *("measure", "mean_truth", "heavy_tailed", "sd_robust_mcse"),
    *("n_length", "n_no_truth", "n_cut_off", "own_interval", SAMPLE_CHECKSUM),
    *("test_statistic", "resampled_statistic", "resampled_estimate", "resampled_std_error"),
)


def stem(name: str) -> str:
    """The name of the vector, for an element such as `beta[0]`; any other name itself."""
    return name.partition("[")[0] if name.endswith("]") else name


def is_reserved(name: str, with_python: bool = False) -> bool:
    """Whether the draws or the summary use this name, so that a swept setting cannot."""
    if name in _ONLY_WITH_PYTHON:
        return with_python
    averaged = (*MEASURES, *FURTHER_MEASURES, *AVERAGES.values())
    return (
        name in (*RESULT_DIMENSIONS, *_OTHER_NAMES, *AVERAGES)
        or name.removesuffix("_mcse").removesuffix("_count") in averaged
        or name.startswith(GRID_PREFIX)
    )


@dataclass(frozen=True, eq=False)
class Layout:
    """The variables of a row in order, each with the labels of its dimensions."""

    variables: dict[str, dict[str, list[Any]]]

    def __eq__(self, other: object) -> bool:
        # The order of the variables is that of the columns.
        return isinstance(other, Layout) and [*self.variables.items()] == [*other.variables.items()]

    def slices(self) -> Iterator[tuple[str, dict[str, list[Any]], slice]]:
        """Each variable, its labels, and the columns that hold it in C order."""
        start = 0
        for name, labels in self.variables.items():
            stop = start + math.prod(len(values) for values in labels.values())
            yield name, labels, slice(start, stop)
            start = stop

    def columns_of(self, variable: str) -> slice:
        """The columns of a variable, which are none if it is absent."""
        return next((part for name, _, part in self.slices() if name == variable), slice(0, 0))

    @property
    def width(self) -> int:
        """The length of a row."""
        return max(columns.stop for _, _, columns in self.slices())

    @classmethod
    def union(cls, layouts: Sequence["Layout"]) -> "Layout":
        """All variables and labels, in the order in which they first appear."""
        if all(layout is layouts[0] or layout == layouts[0] for layout in layouts):
            return layouts[0]
        variables: dict[str, dict[str, dict[Any, None]]] = {}
        for layout in layouts:
            for name, labels in layout.variables.items():
                own = variables.setdefault(name, {})
                for dimension, values in labels.items():
                    own.setdefault(dimension, {}).update(dict.fromkeys(values))
        return cls({n: {d: list(v) for d, v in labels.items()} for n, labels in variables.items()})

    def without(self, unwanted: np.ndarray) -> tuple["Layout", np.ndarray]:
        """The layout less each label whose columns are all unwanted, and the columns that stay."""
        variables, kept = {}, []
        for name, labels, columns in self.slices():
            grid = np.arange(columns.start, columns.stop).reshape([*map(len, labels.values())])
            wanted, own = ~unwanted[grid], {}
            for axis, (dimension, values) in enumerate(labels.items()):
                stays = np.moveaxis(wanted, axis, 0).reshape(len(values), -1).any(axis=1)
                own[dimension] = list(itertools.compress(values, np.ravel(stays)))
                grid = grid.compress(stays, axis)
            if wanted.any():
                variables[name] = own
                kept.append(grid.ravel())
        return Layout(variables), np.concatenate(kept)

    def spread(self, rows: np.ndarray, wider: "Layout") -> np.ndarray:
        """Rows of this layout in a wider one, with NaN in the columns that they lack."""
        if wider is self or wider == self:
            return rows
        result = np.full((len(rows), wider.width), np.nan)
        for name, labels, columns in wider.slices():
            if (own := self.variables.get(name)) is None:
                continue
            grid = np.arange(columns.start, columns.stop).reshape([*map(len, labels.values())])
            # A surface over fewer parameters than the other is constant in the rest.
            order = [*own, *(dimension for dimension in labels if dimension not in own)]
            grid = grid.transpose([*map(list(labels).index, order)])
            targets = grid[np.ix_(*([*map(labels[d].index, own[d])] for d in own))]
            source = self.columns_of(name)
            result[:, targets.reshape(source.stop - source.start, -1)] = rows[:, source, None]
        return result


# What is known of a Python estimator's rows in advance. Each block has the full layout.
OPEN_LAYOUT = Layout({"status": {}, "seconds": {}})
