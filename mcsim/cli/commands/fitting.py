"""`mcsim fit`."""

import argparse
import dataclasses
import logging
from typing import Any

import pandas as pd

import mcsim
from mcsim import catalog
from mcsim.cli.commands import fit_files
from mcsim.cli.config.components import build
from mcsim.model import SettingError, Status
from mcsim.model.errors import unknown
from mcsim.model.settings.rebuilding import resolve
from mcsim.panels.prepare.values import with_numbers
from mcsim.panels.roles import Roles, pick_columns
from mcsim.panels.side_by_side import Fits

_OPTIONS = (
    *("log", "period_dummies", "seed", "share_of", "where", "time_step", "date_order"),
    *("periods_per_year", "ids", "missing", "zero_investment", "compile", "device"),
)
_log = logging.getLogger("mcsim")


def fit(arguments: argparse.Namespace) -> int:
    """Fit a file and print the result. The exit code is 1 if a fit failed."""
    methods = _estimators(arguments.estimator, arguments.set)
    fit_files.check(arguments, list(methods.values()))
    frame, roles = _read(arguments)
    # A misspelt column is refused now, and not after the fit.
    pick_columns(frame, list(filter(None, [arguments.size, arguments.aggregate_by])))
    result = mcsim.fit(
        frame,
        methods if len(methods) > 1 else next(iter(methods.values())),
        **roles,
        **{name: getattr(arguments, name) for name in _OPTIONS},
    )
    fits = result if isinstance(result, Fits) else Fits(dict.fromkeys(methods, result))
    if arguments.format in ("text", "json"):
        print(result.to_json() if arguments.format == "json" else result, flush=True)
    else:
        table = fits.table(dummies=arguments.format == "csv")
        print(getattr(table, f"to_{arguments.format}")(), end="", flush=True)
        if arguments.format == "csv":  # it has no place for notes
            for note in table.notes:
                _log.warning("mcsim: %s", note)
    failed = {label: each for label, each in fits.items() if each.status != Status.OK}
    for label, each in failed.items():
        which = f"the fit of {label}" if len(fits) > 1 else "the fit"
        why = f"({each._status_in_words}). {each.warnings[-1]}"
        _log.error("mcsim: error: %s failed %s", which, why)
    if len(failed) < len(fits):
        fit_files.write(arguments, result, fits, frame, roles.get("by", []))
    return int(bool(failed))


def _estimators(names: list[str], overrides: list[str]) -> dict[str, Any]:
    """The estimators of --estimator by label, with the settings of --set."""
    listed = [name.rpartition("=") for each in names for name in each.split(",")]
    configs = {label or name: {"_target_": name} for label, _, name in listed}
    if len(configs) < len(listed):
        raise SettingError("Label an estimator that is named twice, as in --estimator a=acf b=acf.")
    for key, value in _values_of(overrides).items():
        label, _, setting = key.partition(".")
        if setting and label in configs:
            configs[label][setting] = value
        else:
            for config in _having(key, list(configs.values())):
                config[key] = value
    return {label: build("estimators", config) for label, config in configs.items()}


def _values_of(overrides: list[str]) -> dict[str, Any]:
    if not overrides:
        return {}
    from mcsim.cli.config.overrides import single_values  # Hydra takes a while to import

    return single_values(overrides)


def _having(key: str, configs: list[dict[str, Any]]) -> list[dict[str, Any]]:
    """The configs whose estimator has this setting. A lone one is checked when it is built."""
    if len(configs) == 1:
        return configs
    known = [_settings(config["_target_"]) for config in configs]
    if not any(key in settings for settings in known):
        raise SettingError(unknown("setting", key, sorted(set().union(*known))))
    return [config for config, settings in zip(configs, known, strict=True) if key in settings]


def _settings(name: str) -> list[str]:
    try:
        fields = dataclasses.fields(resolve(catalog.target_of("estimators", name)))
    except (ImportError, TypeError) as error:
        raise SettingError(f"Cannot find the estimator {name!r}.") from error
    return [field.name for field in fields]


def _read(arguments: argparse.Namespace) -> tuple[pd.DataFrame, dict[str, Any]]:
    """The table, and the arguments of `mcsim.fit` that name its columns."""
    given = {role.name: getattr(arguments, role.name) for role in dataclasses.fields(Roles)}
    listed = {role: names for role, names in given.items() if isinstance(names, list)}
    split: dict[str, Any] = {role: ",".join(names).split(",") for role, names in listed.items()}
    reading = {
        name: getattr(arguments, name) for name in ("encoding", "delimiter", "decimal", "sheet")
    }
    columns = Roles(**given | split).columns() if arguments.output else ()
    frame = mcsim.read_table(arguments.file, columns, **reading)
    frame = frame if arguments.output else with_numbers(frame)
    held = {str(name).casefold() for name in frame}
    # A comma separates names, unless a column has it in its own.
    for role, names in (listed | {"by": arguments.by or []}).items():
        given[role] = [
            part
            for name in names
            for part in ([name] if name.casefold() in held else name.split(","))
        ]
    return frame, {role: names for role, names in given.items() if names}
