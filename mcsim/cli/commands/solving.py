"""`mcsim solve`."""

import argparse
import dataclasses

from mcsim.analysis.measures import COUNTS
from mcsim.cli import flags
from mcsim.cli.config.building import cells_of, options_of
from mcsim.cli.config.composition import compose
from mcsim.cli.config.hydra_settings import is_basic_launcher
from mcsim.engine.devices import cpu_first
from mcsim.model import SettingError
from mcsim.model.methods import estimator_of
from mcsim.report.escaping import one_line
from mcsim.study.options import Options
from mcsim.study.search.solving import REPLICATIONS, Goal, OutOfRangeError, solve_cell
from mcsim.study.sweep import Cell


@cpu_first()
def solve(arguments: argparse.Namespace) -> int:
    """Print a solution for each estimator, in each cell of the experiment's other settings."""
    composed = compose(arguments.overrides, arguments.config_dir, False)
    if len(composed.points) > 1:
        raise SettingError("mcsim solve takes no multirun. Set hydra.mode=RUN.")
    if not is_basic_launcher(composed.with_hydra.hydra.launcher):
        raise SettingError("mcsim solve uses no launcher. Set hydra/launcher=basic.")
    (point,) = composed.points
    config, select = point.config, flags.pairs(arguments.select)
    if arguments.parameter:
        select["parameter"] = arguments.parameter
    if config["out"]:
        raise SettingError("mcsim solve writes no run folder. Set out=null.")
    cells = _without_axis(cells_of(point), arguments.vary)
    options = _search_options(options_of(config), arguments.overrides)
    code = 0
    for cell in cells:
        for name in [select["estimator"]] if "estimator" in select else cell.estimators:
            goal = Goal(arguments.measure, arguments.target, select | {"estimator": name})
            alone = _alone(
                cell, estimator_of(name, cell.estimators), options, goal.measure, arguments.vary
            )
            try:
                answer = str(solve_cell(alone, options, arguments.vary, arguments.between, goal))
            except OutOfRangeError as refusal:
                answer, code = str(refusal), 1
            labels = (f"{key.rpartition('.')[2]}={label}" for key, label in cell.labels.items())
            print(one_line(f"{', '.join([*labels, name])}: {answer}"), flush=True)
    return code


def _search_options(options: Options, overrides: list[str]) -> Options:
    """The experiment's options, less those that only make sense for a table of many cells."""
    # The experiment's own count of replications is too small for a search.
    is_typed = any(each.lstrip("+").startswith("replications=") for each in overrides)
    return dataclasses.replace(
        options,
        replications=options.replications if is_typed else REPLICATIONS,
        summary={key: x for key, x in options.summary.items() if key != "size_adjusted_at"},
        common_random_numbers=True,
        skip_unsuitable=False,
        recompute=(),
    )


def _without_axis(cells: list[Cell], vary: str) -> list[Cell]:
    """The cells that remain when the experiment's own sweep of `vary` is dropped."""
    distinct: dict[str, Cell] = {}
    for cell in cells:
        labels = {key: label for key, label in cell.labels.items() if key not in cell.paths(vary)}
        distinct.setdefault(str(labels), dataclasses.replace(cell, labels=labels))
    return list(distinct.values())


def _alone(cell: Cell, name: str, options: Options, measure: str, vary: str) -> Cell:
    """The other estimators are not fitted, unless the measure or the setting needs them."""
    owners = [path.rpartition(".")[0] for path in cell.paths(vary)]
    is_compared = "reference" in options.summary or measure in COUNTS["n_paired"]
    if is_compared or not {"design", "scorer", f"estimators.{name}"} & set(owners):
        return cell
    return dataclasses.replace(cell, estimators={name: cell.estimators[name]})
