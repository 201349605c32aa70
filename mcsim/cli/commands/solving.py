"""`mcsim solve` and `mcsim worst-case`."""

import argparse
import dataclasses
import warnings
from collections.abc import Iterator
from typing import Any

from mcsim.analysis.entries import ChosenMeasure
from mcsim.analysis.measures import COUNTS
from mcsim.cli import flags
from mcsim.cli.config.building import cells_of, options_of
from mcsim.cli.config.composition import Point, compose
from mcsim.cli.config.hydra_settings import is_basic_launcher
from mcsim.cli.config.overrides import single_values
from mcsim.engine.devices import cpu_first
from mcsim.engine.sources import warn
from mcsim.model import SettingError
from mcsim.model.dimensions.box import POINT
from mcsim.model.methods import estimator_of
from mcsim.report.escaping import one_line
from mcsim.study.options import Options
from mcsim.study.search import solving, worst_cases
from mcsim.study.search.solving import Goal, OutOfRangeError, solve_cell
from mcsim.study.spaces import is_space
from mcsim.study.sweep import Cell, grids_of


@cpu_first()
def solve(arguments: argparse.Namespace) -> int:
    """Print a solution for each estimator, in each cell of the experiment's other settings."""
    point, code = _point_of(arguments, "solve"), 0
    options = _search_options(options_of(point.config), arguments.overrides, solving.REPLICATIONS)
    for title, cell, choice in _searches(arguments, cells_of(point), options, [arguments.vary]):
        goal = Goal(choice.measure, arguments.target, choice.select)
        try:
            answer = str(solve_cell(cell, options, arguments.vary, arguments.between, goal))
        except OutOfRangeError as refusal:
            answer, code = str(refusal), 1
        print(one_line(f"{title}: {answer}"), flush=True)
    return code


@cpu_first()
def worst_case(arguments: argparse.Namespace) -> None:
    """Print the worst case of each estimator, in each cell of the experiment's other settings."""
    point = _point_of(arguments, "worst-case")
    grids = grids_of(point.config["sweep"])
    own: Any = next((grid[POINT]["within"] for grid in grids if is_space(grid.get(POINT))), {})
    given = {name: _range(text) for name, text in flags.pairs(arguments.within).items()}
    within = given or {name: side for name, side in own.items() if name not in point.pinned}
    if not within:
        raise SettingError("Give the box, as in --within rho=0,0.95 sd=0.1,2,log n=[50,200].")
    others = [{k: x for k, x in grid.items() if not is_space(x)} for grid in grids]
    cells = cells_of(dataclasses.replace(point, config=point.config | {"sweep": others}))
    options = _search_options(
        options_of(point.config), arguments.overrides, worst_cases.REPLICATIONS
    )
    budget = worst_cases.BUDGET if arguments.budget is None else arguments.budget
    for title, cell, choice in _searches(arguments, cells, options, list(within)):
        with warnings.catch_warnings(record=True) as caught:
            found = worst_cases.worst_case_of(
                cell, options, within, choice, arguments.worst, budget
            )
        for message in (str(each.message) for each in caught):
            if message not in found.notes:  # the answer has those
                warn(message)
        print(one_line(f"{title}: {found}"), flush=True)


def _range(text: str) -> Any:
    """`0,1` is a range, and `[a,b]` a list of values."""
    parts = [each.strip() for each in text.strip("[]").split(",")]
    values = [*single_values([f"at{at}={part}" for at, part in enumerate(parts)]).values()]
    return values if text.startswith("[") else tuple(values)


def _point_of(arguments: argparse.Namespace, command: str) -> Point:
    composed = compose(arguments.overrides, arguments.config_dir, False)
    if len(composed.points) > 1:
        raise SettingError(f"mcsim {command} takes no multirun. Set hydra.mode=RUN.")
    if not is_basic_launcher(composed.with_hydra.hydra.launcher):
        raise SettingError(f"mcsim {command} uses no launcher. Set hydra/launcher=basic.")
    if composed.points[0].config["out"]:
        raise SettingError(f"mcsim {command} writes no run folder. Set out=null.")
    return composed.points[0]


def _searches(
    arguments: argparse.Namespace, cells: list[Cell], options: Options, varied: list[str]
) -> Iterator[tuple[str, Cell, ChosenMeasure]]:
    """For each cell and estimator, its title, the cell to search from, and the entry to judge."""
    select, measure = flags.pairs(arguments.select), arguments.measure
    if arguments.parameter:
        select["parameter"] = arguments.parameter
    for cell in _without_axes(cells, varied):
        names = [select["estimator"]] if "estimator" in select else list(cell.estimators)
        if measure in COUNTS["n_paired"] and len(names) > 1:  # the reference equals itself
            reference = options.summary.get("reference") or names[0]
            names = [name for name in names if name != reference]
        for name in names:
            labels = (f"{key.rpartition('.')[2]}={label}" for key, label in cell.labels.items())
            alone = _alone(cell, estimator_of(name, cell.estimators), options, measure, varied)
            yield (
                ", ".join([*labels, name]),
                alone,
                ChosenMeasure(measure, select | {"estimator": name}),
            )


def _search_options(options: Options, overrides: list[str], replications: int) -> Options:
    """The experiment's options, less those that only make sense for a table of many cells."""
    # The experiment's own count of replications is too small for a search.
    is_typed = any(each.lstrip("+").startswith("replications=") for each in overrides)
    return dataclasses.replace(
        options,
        replications=options.replications if is_typed else replications,
        summary={key: x for key, x in options.summary.items() if key != "size_adjusted_at"},
        common_random_numbers=True,
        skip_unsuitable=False,
        recompute=(),
    )


def _without_axes(cells: list[Cell], varied: list[str]) -> list[Cell]:
    """The cells that remain when the experiment's own sweep of these settings is dropped."""
    distinct: dict[str, Cell] = {}
    for cell in cells:
        paths = [path for key in varied for path in cell.paths(key)]
        labels = {key: label for key, label in cell.labels.items() if key not in paths}
        distinct.setdefault(str(labels), dataclasses.replace(cell, labels=labels))
    return list(distinct.values())


def _alone(cell: Cell, name: str, options: Options, measure: str, varied: list[str]) -> Cell:
    """The other estimators are not fitted, unless the measure or the setting needs them."""
    owners = [{path.rpartition(".")[0] for path in cell.paths(key)} for key in varied]
    is_compared = "reference" in options.summary or measure in COUNTS["n_paired"]
    if is_compared or not all({"design", "scorer", f"estimators.{name}"} & each for each in owners):
        return cell
    return dataclasses.replace(cell, estimators={name: cell.estimators[name]})
