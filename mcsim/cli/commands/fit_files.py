"""The files that `mcsim fit` writes."""

import argparse
from pathlib import Path
from typing import Any

import pandas as pd

from mcsim import report
from mcsim.model import DataError, McsimError, SettingError
from mcsim.panels.roles import pick_columns
from mcsim.panels.side_by_side import Fits
from mcsim.report.escaping import frame_as_csv
from mcsim.report.tables.formats import Table
from mcsim.report.tables.layouts import show_number
from mcsim.report.tables.sheets import Entry
from mcsim.report.wording import heading
from mcsim.store.files import check_writable, write_text

_FLAGS = ("covariance", "fitted", "productivity", "plot", "calibrate")
_AGGREGATES = {"aggregate": "productivity", "markups": "markups"}  # each flag, and what it sums up
_TABLES = {"": "text", ".txt": "text", ".md": "markdown", ".tex": "latex", ".html": "html"}
_PICTURES = (".png", ".pdf", ".svg", ".eps", ".jpg")
_NOTES = {
    "productivity": "Log productivity. The aggregate is weighted by {size}, and is the plain mean "
    "plus the covariance of Olley and Pakes. Growth is its change since the first period.",
    "markups": "Markups of the usable rows: their plain mean and median, and their means weighted "
    "by {size} and by the cost of the input.",
}


def _paths(arguments: argparse.Namespace) -> list[tuple[str, Path]]:
    """Each file that was asked for, with its flag."""
    paths = [(flag, Path(given)) for flag in _FLAGS if (given := getattr(arguments, flag))]
    for flag in _AGGREGATES:
        paths += [(flag, Path(given)) for given in getattr(arguments, flag) or ()]
    return paths


def check(arguments: argparse.Namespace, methods: list[Any]) -> None:
    """Refuse what is known to be wrong before the fit, which may take long."""
    paths = [path.resolve() for _, path in _paths(arguments)]
    endings = [*filter(None, _TABLES), ".csv", *_PICTURES]
    for flag, path in _paths(arguments):
        if path.exists() and Path(arguments.file).exists() and path.samefile(arguments.file):
            raise SettingError(f"{path} is the input file. Write to another one.")
        if paths.count(path.resolve()) > 1:
            raise SettingError(f"{path} is named for two outputs. Give each its own file.")
        check_writable(path)
        if flag in _AGGREGATES and path.suffix.lower() not in ("", *endings):
            raise SettingError(f"--{flag} needs a file that ends in one of {', '.join(endings)}.")
    if arguments.markups and not arguments.share:
        raise SettingError("--markups needs --share, a flexible input's share of revenue.")
    if (arguments.aggregate_by or arguments.size) and not (
        arguments.aggregate or arguments.markups
    ):
        raise SettingError("--aggregate-by and --size need --aggregate FILE or --markups FILE.")
    if (arguments.plot or arguments.calibrate) and (arguments.by or len(methods) > 1):
        raise SettingError("--plot and --calibrate take one fit. Choose its rows with --where.")
    if arguments.plot:
        if not getattr(methods[0], "counterfactuals", False):
            raise SettingError("--plot needs --estimator sieve_mle --set counterfactuals=true.")
        report.plots.figures.picture_format(arguments.plot)
    if arguments.calibrate and not arguments.calibrate.endswith(".yaml"):
        raise SettingError("--calibrate needs a file name that ends in .yaml.")


def write(
    arguments: argparse.Namespace, result: Any, fits: Fits, frame: pd.DataFrame, by: list[str]
) -> None:
    """Write each file that was asked for. One that fails does not stop the others."""
    named = ", ".join(dict.fromkeys(type(each.estimator).__name__ for each in fits.values()))
    keys = list(dict.fromkeys(filter(None, (arguments.id, arguments.time, arguments.market, *by))))
    failures = []
    for flag, path in _paths(arguments):
        try:
            if flag in _AGGREGATES:
                _write_aggregates(path, _AGGREGATES[flag], result, arguments)
            elif flag == "plot":
                report.plots.save(report.plots.technical_bias(result), path)
            elif flag == "calibrate":
                from mcsim.cli.commands.calibrating import write_experiment  # it needs Hydra

                write_experiment(result, path)
            elif flag == "covariance":
                _write_covariances(path, fits, named)
            else:
                _write_by_row(path, flag, result.fitted, pick_columns(frame, keys), named)
        except (McsimError, OSError) as error:
            failures.append(f"--{flag} is not written. {error}")
    if failures:
        raise McsimError(" ".join(failures))


def _write_by_row(
    path: Path, flag: str, fitted: pd.DataFrame, keys: pd.DataFrame, named: str
) -> None:
    """Write the fitted values beside `keys`, the columns that identify a row of the input."""
    if flag == "productivity":
        fitted = fitted.filter(regex="(^|_)productivity$")
        if fitted.columns.empty:
            raise DataError(f"{named} does not estimate productivity. Use op, lp or acf.")
    if fitted.columns.empty:
        raise DataError(f"{named} fits nothing by row.")
    fitted = fitted.rename(columns={name: f"{name} (fitted)" for name in keys})
    write_text(path, frame_as_csv(pd.concat([keys, fitted], axis=1)))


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


def _write_aggregates(path: Path, what: str, result: Any, arguments: argparse.Namespace) -> None:
    """A table or a figure of `productivity` or `markups`, as the file's ending says."""
    ending, options = path.suffix.lower(), (arguments.aggregate_by, arguments.size)
    if ending in _PICTURES:
        report.plots.save(getattr(report.plots, what)(result, *options), path)
        return
    numbers = getattr(result, f"aggregate_{what}")(*options)
    if ending == ".csv":
        write_text(path, frame_as_csv(numbers.reset_index()))
    else:
        table = _as_table(numbers, _NOTES[what].format(size=arguments.size or "output"))
        write_text(path, getattr(table, f"to_{_TABLES[ending]}")())


def _as_table(numbers: pd.DataFrame, note: str) -> Table:
    def entry(name: str, value: float) -> Entry:
        return Entry(value, shown=show_number(value, 0 if name in ("firms", "left_out") else 4))

    labels = numbers.index.to_frame().astype(str)
    return Table(
        [heading(x) if x in ("fit", "period") else str(x) for x in numbers.index.names],
        list(map(tuple, labels.to_numpy())),
        [(heading(name),) for name in numbers],
        [list(map(entry, numbers.columns, row)) for row in numbers.to_numpy()],
        notes=[note],
    )
