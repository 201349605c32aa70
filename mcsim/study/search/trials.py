"""The short runs that a search is made of."""

import sys
import warnings
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import xarray as xr

from mcsim.analysis.entries import ChosenMeasure
from mcsim.analysis.summary import summarize
from mcsim.engine.sources import warn
from mcsim.model import SettingError
from mcsim.study.execution import execute
from mcsim.study.options import Options
from mcsim.study.plan import make_plan
from mcsim.study.sweep import Cell

Measure = str | Callable[..., float]


def asked_for(
    measure: Measure, parameter: str | None, select: Any, **summary: Any
) -> tuple[ChosenMeasure, Any]:
    """The entry that a search's arguments name, and the arguments of `summarize` that it needs."""
    if callable(measure):
        summary["measures"], measure = {"own_measure": measure}, "own_measure"
    chosen = {**(select or {}), **({} if parameter is None else {"parameter": parameter})}
    return ChosenMeasure(measure, chosen), summary


class Trials:
    """Each run has a seed of its own, so no two share a draw. A warning is given once."""

    def __init__(self, options: Options, seed: int, choice: ChosenMeasure) -> None:
        if choice.measure == "size_adjusted_power":
            raise SettingError(
                "A search takes measures of one cell, and size_adjusted_power needs two."
            )
        self._options, self._seed, self._settings = options, seed, dict(options.summary)
        if choice.measure == "quantile" and "quantiles" not in self._settings:
            if "probability" not in choice.select:
                raise SettingError("Name the quantile, as in select={'probability': 0.05}.")
            self._settings["quantiles"] = [float(choice.select["probability"])]
        self._runs, self._said = 0, set[str]()

    def summary(self, cells: Sequence[Cell], replications: int) -> xr.Dataset:
        """That of a fresh run."""
        (seed,) = np.random.SeedSequence([self._seed, self._runs]).generate_state(1, np.uint64)
        self._runs += 1
        cells = [replace(cell, seed=int(seed) // 2) for cell in cells]
        own = replace(
            self._options, replications=replications, progress=False, until=None, summary={}
        )
        with warnings.catch_warnings(record=True) as caught:
            # Later runs may lie wholly where an estimator fails, which is then no mistake.
            plan = replace(make_plan(cells, own, {}), stops_early=self._runs == 1)
            summary = summarize(execute(plan, None), **self._settings)
        for message in {str(each.message) for each in caught} - self._said:
            self._said.add(message)
            warn(message)
        return summary

    def say(self, line: str) -> None:
        """Show progress."""
        if self._options.progress:
            print(line, file=sys.stderr, flush=True)
