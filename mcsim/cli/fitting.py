"""`mcsim fit`."""

import argparse
import dataclasses
import logging
from pathlib import Path
from typing import Any

import pandas as pd
import yaml

import mcsim
from mcsim.cli.building import build
from mcsim.cli.composition import parse_overrides
from mcsim.model import DataError, SettingError, Status
from mcsim.model.description import describe
from mcsim.panels.results import FitResult
from mcsim.panels.shaping import Roles, pick_columns
from mcsim.panels.values import with_numbers
from mcsim.report.escaping import frame_as_csv
from mcsim.store.files import write_text

_RIVALS = ("ols", "fixed_effects", "op", "lp", "acf", "wooldridge")
_log = logging.getLogger("mcsim")


def fit(arguments: argparse.Namespace) -> int:
    """Fit a file and print the result. The exit code is 1 if the fit failed."""
    settings = {
        override.key_or_group: values[0]
        for override, values in parse_overrides(arguments.set, False)
    }
    estimator = build("estimators", {"_target_": arguments.estimator, **settings})
    targets = arguments.productivity, arguments.fitted, arguments.plot, arguments.calibrate
    _check_targets(arguments.file, *targets)
    if arguments.plot and not getattr(estimator, "counterfactuals", False):
        raise SettingError("--plot needs --estimator sieve_mle --set counterfactuals=true.")
    if arguments.calibrate and not arguments.calibrate.endswith(".yaml"):
        raise SettingError("--calibrate needs a file name that ends in .yaml.")
    given = {role.name: getattr(arguments, role.name) for role in dataclasses.fields(Roles)}
    listed = {role: names for role, names in given.items() if isinstance(names, list)}
    split: dict[str, Any] = {role: ",".join(names).split(",") for role, names in listed.items()}
    reading = {
        name: getattr(arguments, name) for name in ("encoding", "delimiter", "decimal", "sheet")
    }
    columns = Roles(**given | split).columns() if arguments.output else ()
    frame = mcsim.read_table(arguments.file, columns, **reading)
    frame = frame if arguments.output else with_numbers(frame)
    for role, names in listed.items():  # a comma separates names, unless a column has it in its own
        given[role] = [
            part for name in names for part in ([name] if name in frame else name.split(","))
        ]
    options = {
        name: getattr(arguments, name) for name in ("log", "period_dummies", "time_step", "seed")
    }
    result = mcsim.fit(
        frame, estimator, **{role: names for role, names in given.items() if names}, **options
    )
    print(result.to_json() if arguments.format == "json" else result)
    if result.status != Status.OK:
        _log.error(
            "mcsim: error: the fit failed (%s). %s", result.status.label, result.warnings[-1]
        )
        return 1
    keys = list(dict.fromkeys(filter(None, (arguments.id, arguments.time, arguments.market))))
    if arguments.fitted:
        _write_fitted(result, pick_columns(frame, keys), Path(arguments.fitted))
    if arguments.productivity:
        _write_productivity(result, pick_columns(frame, keys), Path(arguments.productivity))
    if arguments.plot:
        from mcsim.report import plots  # matplotlib is slow to import

        plots.save(plots.technical_bias(result), arguments.plot)
    if arguments.calibrate:
        _write_experiment(result, Path(arguments.calibrate))
    return 0


def _check_targets(source: str, *targets: str | None) -> None:
    paths = [Path(target) for target in targets if target]
    for path in paths:
        if path.exists() and Path(source).exists() and path.samefile(source):
            raise SettingError(f"{path} is the input file. Write to another one.")
        if [other.resolve() for other in paths].count(path.resolve()) > 1:
            raise SettingError(f"{path} is named for two outputs. Give each its own file.")


def _write_fitted(result: FitResult, keys: pd.DataFrame, path: Path) -> None:
    if result.fitted.columns.empty:
        raise DataError(f"{type(result.estimator).__name__} fits nothing by row.")
    apart = result.fitted.rename(columns={name: f"{name} (fitted)" for name in keys})
    write_text(path, frame_as_csv(pd.concat([keys, apart], axis=1)))


def _write_productivity(result: FitResult, keys: pd.DataFrame, path: Path) -> None:
    if result.productivity is None:
        raise DataError(
            f"{type(result.estimator).__name__} does not estimate productivity. Use op, lp or acf."
        )
    write_text(path, frame_as_csv(pd.concat([keys, result.productivity], axis=1)))


def _write_experiment(result: FitResult, path: Path) -> None:
    design, fitted = mcsim.calibrate(result), result.estimator
    rivals = {name: build("estimators", name) for name in _RIVALS}
    estimators = {
        name: describe(fitted) if type(rival) is type(fitted) else name
        for name, rival in rivals.items()
    }
    if all(type(rival) is not type(fitted) for rival in rivals.values()):
        estimators["fitted"] = describe(fitted)
    if not design.investment:
        del estimators["op"]
    experiment = {
        "description": f"Estimators on a panel calibrated to a fit by {type(fitted).__name__}",
        "caveat": (
            "The fit is taken as the truth, so this cannot "
            "show whether its model holds in the data."
        ),
        "design": describe(design),
        "estimators": estimators,
        "skip_unsuitable": True,
        "replications": 500,
        "table": {
            "select": {"parameter": [f"beta_{name}" for name in (*design.free, *design.state)]}
        },
    }
    write_text(
        path,
        yaml.dump(
            _literal(experiment),
            Dumper=_Dumper,
            sort_keys=False,
            default_flow_style=None,
            allow_unicode=True,
        ),
    )
    _log.info("To simulate panels like this one: mcsim run experiment=%s", path)


class _Dumper(yaml.SafeDumper):
    """Quotes all text, since Hydra reads some bare words, such as 1e3, as numbers."""


_Dumper.add_representer(
    str,
    lambda dumper, text: dumper.represent_scalar(
        "tag:yaml.org,2002:str", text, None if text.isidentifier() else '"'
    ),
)


def _literal(value: Any) -> Any:
    """A column called ${x} must not become an interpolation."""
    if isinstance(value, dict):
        return {key: _literal(item) for key, item in value.items()}
    if isinstance(value, list):
        return [_literal(item) for item in value]
    return value.replace("${", r"\${") if isinstance(value, str) else value
