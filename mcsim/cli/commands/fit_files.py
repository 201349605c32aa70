"""The files that `mcsim fit` writes."""

import argparse
from collections.abc import Callable
from pathlib import Path
from typing import Any

import pandas as pd

from mcsim.cli.commands import aggregate_files
from mcsim.cli.commands.calibrating import write_experiment
from mcsim.model import DataError, McsimError, SettingError
from mcsim.panels.roles import pick_columns
from mcsim.panels.side_by_side import Fits
from mcsim.report.escaping import frame_as_csv
from mcsim.store.files import check_writable, write_text

_FLAGS = ("covariance", "fitted", "productivity", "plot", "calibrate")


def _paths(arguments: argparse.Namespace) -> list[tuple[str, Path]]:
    paths = [(flag, Path(given)) for flag in _FLAGS if (given := getattr(arguments, flag))]
    return paths + aggregate_files.paths(arguments)


def check(arguments: argparse.Namespace, methods: list[Any]) -> None:
    """Refuse what is known to be wrong before the fit, which may take long."""
    paths = [path for _, path in _paths(arguments)]
    for path in paths:
        if path.exists() and Path(arguments.file).exists() and path.samefile(arguments.file):
            raise SettingError(f"{path} is the input file. Write to another one.")
        if [other.resolve() for other in paths].count(path.resolve()) > 1:
            raise SettingError(f"{path} is named for two outputs. Give each its own file.")
        check_writable(path)
    aggregate_files.check(arguments)
    if (arguments.plot or arguments.calibrate) and (arguments.by or len(methods) > 1):
        raise SettingError("--plot and --calibrate take one fit. Choose its rows with --where.")
    if arguments.plot:
        from mcsim.report.plots.figures import picture_format  # matplotlib is slow to import

        if not getattr(methods[0], "counterfactuals", False):
            raise SettingError("--plot needs --estimator sieve_mle --set counterfactuals=true.")
        picture_format(arguments.plot)
    if arguments.calibrate and not arguments.calibrate.endswith(".yaml"):
        raise SettingError("--calibrate needs a file name that ends in .yaml.")


def write(
    arguments: argparse.Namespace, result: Any, fits: Fits, frame: pd.DataFrame, by: list[str]
) -> None:
    """Write each that was asked for. One that fails does not cost the others."""
    named = ", ".join(dict.fromkeys(type(each.estimator).__name__ for each in fits.values()))
    labels = filter(None, (arguments.id, arguments.time, arguments.market, *by))
    keys = list(dict.fromkeys(labels))

    def by_row(path: Path, values: pd.DataFrame, otherwise: str) -> None:
        if values.columns.empty:
            raise DataError(f"{named} {otherwise}")
        apart = values.rename(columns={name: f"{name} (fitted)" for name in keys})
        write_text(path, frame_as_csv(pd.concat([pick_columns(frame, keys), apart], axis=1)))

    writers: dict[str, Callable[[Path], None]] = {
        "covariance": lambda path: _write_covariances(path, fits, named),
        "fitted": lambda path: by_row(path, result.fitted, "fits nothing by row."),
        "productivity": lambda path: by_row(
            path,
            result.fitted.filter(regex="(^|_)productivity$"),
            "does not estimate productivity. Use op, lp or acf.",
        ),
        "aggregate": lambda path: aggregate_files.write("productivity", path, result, arguments),
        "markups": lambda path: aggregate_files.write("markups", path, result, arguments),
        "plot": lambda path: _write_plot(path, result),
        "calibrate": lambda path: write_experiment(result, path),
    }
    failures = []
    for flag, path in _paths(arguments):
        try:
            writers[flag](path)
        except (McsimError, OSError) as error:
            failures.append(f"--{flag} is not written. {error}")
    if failures:
        raise McsimError(" ".join(failures))


def _write_plot(path: Path, result: Any) -> None:
    from mcsim.report import plots

    plots.save(plots.technical_bias(result), path)


def _write_covariances(path: Path, fits: Fits, named: str) -> None:
    matrices = {
        " ".join(label) if isinstance(label, tuple) else label: each.covariance
        for label, each in fits.items()
        if not each.covariance.empty
    }
    if not matrices:
        raise DataError(f"{named} gives no covariance matrix.")
    stacked = pd.concat(matrices, names=["(fit)", "(parameter)"])
    write_text(
        path, frame_as_csv((stacked if len(fits) > 1 else stacked.droplevel(0)).reset_index())
    )
