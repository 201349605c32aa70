"""Turn composed configs into the cells and options of a study."""

import dataclasses
from collections.abc import Mapping, Sequence
from typing import Any

from mcsim.cli.config.components import build
from mcsim.cli.config.composition import Point
from mcsim.cli.config.job_configs import DEFAULTS
from mcsim.model import SettingError
from mcsim.model.errors import unknown
from mcsim.model.settings.base import setting_types
from mcsim.model.settings.rebuilding import rebuild, resolve
from mcsim.study.api import base_cells
from mcsim.study.options import Options, Precision
from mcsim.study.plan import Plan, make_plan
from mcsim.study.progress import preparing
from mcsim.study.sweep import Cell, expand, grids_of


def plan_of(points: Sequence[Point], device: Any = None) -> Plan:
    """The one study that all jobs of a command make up. `device` replaces the config's."""
    config = points[0].config
    cells, step = [], preparing("Building jobs", len(points))
    for point in points:
        cells += cells_of(point, len(points))
        step(config["progress"])
    for key in (*Options.defaults(), "out"):
        if any(point.config[key] != config[key] for point in points):
            raise SettingError(
                f"The jobs of this multirun differ in {key}, but make one cube. Set it once."
            )
    options = options_of(config)
    multirun = {key: [point.swept[key] for point in points] for key in points[0].swept}
    record = config | {
        **{
            key: " ".join(dict.fromkeys(str(p.config[key]) for p in points))
            for key in ("caveat", "description")
        },
        "overrides": {key: value for key, value in points[0].pinned.items() if key not in multirun},
        "multirun": {
            key: list({str(v): v for v in swept}.values()) for key, swept in multirun.items()
        },
    }
    return make_plan(cells, dataclasses.replace(options, device=device or options.device), record)


def options_of(config: Mapping[str, Any]) -> Options:
    """The options of a run, from the keys of the same names."""
    values = {name: config[name] for name in Options.defaults()}
    if isinstance(values["until"], Mapping):
        values["until"] = Precision._from_mapping(values["until"])
    elif values["until"] is not None:
        raise SettingError(
            "Set until.measure and until.mcse, as in until.measure=bias until.mcse=0.001."
        )
    values["summary"] = _with_functions(values["summary"])
    return Options(**values)


def _with_functions(settings: Any) -> Any:
    """The arguments of `summarize`, with each measure's function in place of its import path."""
    if not isinstance(settings, Mapping) or not isinstance(settings.get("measures"), Mapping):
        return settings
    functions = {
        name: resolve(spec) if isinstance(spec, str) else rebuild(spec)
        for name, spec in settings["measures"].items()
    }
    return {**settings, "measures": functions}


def _bases_of(point: Point) -> list[Cell]:
    config = point.config
    if (config["design"] is None) == (config["designs"] is None):
        raise SettingError("An experiment needs either `design` or `designs`.")
    for key in ("estimators", "designs"):
        if not isinstance(config[key], Mapping | None):
            raise SettingError(f"`{key}` must map names to {key}.")
    designs = config["designs"] and {
        name: build("designs", spec) for name, spec in config["designs"].items()
    }
    named = config["estimators"] or {}
    return base_cells(
        designs or build("designs", config["design"]),
        {name: build("estimators", spec) for name, spec in named.items() if spec is not None},
        config["scorer"] and build("scorers", config["scorer"]),
        config["seed"],
    )


def cells_of(point: Point, points: int = 1) -> list[Cell]:
    """The cells of one job. `points` counts the command's jobs, for the limit on cells."""
    cells, bases = [], _bases_of(point)
    for base in bases:
        _check_bare_keys(base, point)
        for cell in expand(base, point.config["sweep"], point.pinned, points * len(bases)):
            cells.append(
                dataclasses.replace(cell, labels=_multirun_labels(cell, point) | cell.labels)
            )
    return cells


def _check_bare_keys(base: Cell, point: Point) -> None:
    """A key without a prefix may be a misspelt config key as well as a setting or an axis."""
    axes = [key for grid in grids_of(point.config["sweep"]) for key in grid]
    settings = {
        name: f"{prefix}.{name}"
        for prefix, component in base.components().items()
        for name in setting_types(type(component))
    }
    for key in point.pinned:
        if key.partition(".")[0] not in (*axes, *settings, *base.estimators, *DEFAULTS):
            raise SettingError(
                unknown(
                    "key", key, dict.fromkeys([*DEFAULTS, *axes, *settings, *settings.values()])
                )
            )


def _multirun_labels(cell: Cell, point: Point) -> dict[str, Any]:
    labels = {}
    for key, value in point.swept.items():
        if key in point.pinned and key not in cell.labels:
            path = cell.paths(key)[0]
            labels[path] = cell.value(path)
        elif key not in cell.labels:
            labels[key.removesuffix("._target_").replace(".", "_").replace("/", "_")] = value
    return labels
