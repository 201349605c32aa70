"""Several fits in one table."""

import json
import math
from collections.abc import Callable, Iterator, Mapping
from typing import Any

import pandas as pd

from mcsim.model import CrossSection, DataError, SettingError, Status
from mcsim.panels import aggregates
from mcsim.panels.results import FitResult
from mcsim.report.tables.formats import Table
from mcsim.report.tables.layouts import show_number
from mcsim.report.tables.sheets import Entry

_Row = tuple[int, str, str]  # the block of the table, and the two labels
_COUNTS = {
    "observations": "rows used",
    "firms": "firms",
    "periods": "periods",
    "lags": "usable lags",
}


class Fits(Mapping[Any, FitResult]):
    """Results of `mcsim.fit` by estimator, by group, or by pair of the two.

    `Fits({"before": first, "after": second})` joins results of your own choice.

    Attributes:
        fitted: What `mcsim.fit` fitted by row in all groups, aligned with its frame. With several
            estimators, each column's name starts with the estimator's.
    """

    def __init__(
        self, results: Mapping[Any, FitResult], fitted: pd.DataFrame | None = None
    ) -> None:
        if not results or not all(isinstance(each, FitResult) for each in results.values()):
            raise SettingError("Fits takes results of single fits by label, as in {'ols': result}.")
        self._results = dict(results)
        self.fitted = pd.DataFrame() if fitted is None else fitted

    def __getitem__(self, label: Any) -> FitResult:
        return self._results[label]

    def __iter__(self) -> Iterator[Any]:
        return iter(self._results)

    def __len__(self) -> int:
        return len(self._results)

    def aggregate_productivity(
        self, by: str | None = None, size: str | None = None
    ) -> pd.DataFrame:
        """That of each fit that has productivity, one below the other. See `mcsim.fit`."""
        return self._stacked(aggregates.productivity, by, size)

    def aggregate_markups(self, by: str | None = None, size: str | None = None) -> pd.DataFrame:
        """The same for markups."""
        return self._stacked(aggregates.markups, by, size)

    def _stacked(
        self, of_a_fit: Callable[..., pd.DataFrame], by: str | None, size: str | None
    ) -> pd.DataFrame:
        tables, refusals = {}, []
        for key, result in self.items():
            try:
                tables[", ".join(_labels(key))] = of_a_fit(result._firms, by, size)
            except DataError as refusal:
                refusals.append(refusal)
        if not tables:
            raise refusals[0]
        stacked = pd.concat(tables, names=["fit"]).reset_index("fit").reset_index(drop=True)
        return aggregates.indexed(stacked, by)

    def table(
        self, digits: int = 4, caption: str = "", label: str = "", *, dummies: bool = False
    ) -> Table:
        """A column for each fit, with its warnings among the notes.

        The dummies of a column are folded into one row, unless `dummies` is set.
        """
        columns = [
            dict([*_estimates(each, digits, dummies), *_statistics(each, digits)])
            for each in self.values()
        ]
        rows = list(dict.fromkeys(row for column in columns for row in column))
        first = {name: at for at, (_, name, _) in reversed(list(enumerate(rows)))}
        rows.sort(key=lambda row: (row[0], first[row[1]]))
        depth = max(len(_labels(key)) for key in self)
        return Table(
            ["parameter", "statistic"],
            [row[1:] for row in rows],
            [(*_labels(key), *[""] * depth)[:depth] for key in self],
            [[column.get(row, Entry()) for column in columns] for row in rows],
            caption,
            self._notes(),
            label,
        )

    def _notes(self) -> list[str]:
        """Each note once, with the labels of the fits that it concerns unless those are all."""
        concerned: dict[str, list[str]] = {}
        for key, result in self.items():
            notes = [result._errors_note(), result._limits_note(), result._markups_note()]
            notes += [f"Dropped {count:,}: {reason}." for reason, count in result.dropped.items()]
            if result.status != Status.OK:
                notes.append(f"The fit failed: {result._status_in_words}.")
            for note in filter(None, [*notes, *result.warnings]):
                concerned.setdefault(note, []).append(" ".join(_labels(key)))
        return [
            note if len(names) == len(self) else f"{'; '.join(names)}: {note}"
            for note, names in concerned.items()
        ]

    def to_json(self) -> str:
        """A list of the fits' objects, each with its `label`."""
        content = [{"label": _labels(key), **each._as_data()} for key, each in self.items()]
        return json.dumps(content, indent=2, allow_nan=False)

    def __str__(self) -> str:
        return str(self.table()).rstrip()

    def _repr_html_(self) -> str:
        return self.table().to_html()


def _labels(key: Any) -> tuple[str, ...]:
    return tuple(map(str, key if isinstance(key, tuple) else [key]))


def _number(value: float, digits: int, form: str = "{}") -> Entry:
    if math.isnan(value):
        return Entry()
    return Entry(value, shown=form.format(show_number(value, digits)))


def _estimates(result: FitResult, digits: int, dummies: bool) -> Iterator[tuple[_Row, Entry]]:
    folded = set() if dummies else set(result._folded_names)
    for name in (name for name in result.estimate | result.interval if name not in folded):
        if name in result.estimate:
            yield (0, name, "estimate"), _number(result.estimate[name], digits)
        if name in result.std_error:
            yield (0, name, "std. error"), _number(result.std_error[name], digits, "({})")
        if name in result.interval:
            for end, limit in zip(("lower", "upper"), result.interval[name], strict=True):
                yield (0, name, f"{end} limit"), _number(limit, digits)
    for name in result._folded if folded and result.status == Status.OK else ():
        yield (1, f"{name} dummies", ""), Entry(shown="yes")


def _statistics(result: FitResult, digits: int) -> Iterator[tuple[_Row, Entry]]:
    if scale := result.returns_to_scale:
        yield (1, "returns to scale", "estimate"), _number(scale.estimate, digits)
        yield (1, "returns to scale", "std. error"), _number(scale.std_error, digits, "({})")
        yield (1, "returns to scale", "p-value of 1"), _number(scale.p_value, digits)
    for name, p in result.p_value.items():
        if not math.isnan(p):
            if name == "j" and {"j_statistic", "j_df"} <= result.diagnostics.keys():
                yield (2, "j test", "statistic"), _number(result.diagnostics["j_statistic"], digits)
                yield (2, "j test", "degrees of freedom"), _count(result.diagnostics["j_df"])
            yield (2, f"{name} test", "p-value"), _number(p, digits)
    is_grouped = isinstance(result.data, CrossSection) and result.data.output.shape[1] > 1
    for field, words in (_COUNTS | ({"firms": "markets"} if is_grouped else {})).items():
        if (count := getattr(result, field)) is not None and result.data is not None:
            yield (3, "sample", words), _count(count)
    if "instruments" in result.diagnostics:
        yield (3, "sample", "instruments"), _count(result.diagnostics["instruments"])


def _count(count: float) -> Entry:
    return Entry(int(count), shown=f"{count:.0f}")
