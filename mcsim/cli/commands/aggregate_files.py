"""The tables and figures of `mcsim fit --aggregate` and `--markups`."""

import argparse
from pathlib import Path
from typing import Any

import pandas as pd

from mcsim.model import SettingError
from mcsim.report.escaping import frame_as_csv
from mcsim.report.tables.formats import Entry, Table
from mcsim.report.tables.layouts import show_number
from mcsim.report.wording import heading
from mcsim.store.files import write_text

_TABLES = {"": "text", ".txt": "text", ".md": "markdown", ".tex": "latex", ".html": "html"}
_PICTURES = (".png", ".pdf", ".svg", ".eps", ".jpg")
_NOTES = {
    "productivity": "Log productivity. The aggregate is weighted by {size}, and is the plain mean "
    "plus the covariance of Olley and Pakes. Growth is its change since the first period.",
    "markups": "Markups of the usable rows: their plain mean and median, and their means weighted "
    "by {size} and by the cost of the input.",
}


def paths(arguments: argparse.Namespace) -> list[tuple[str, Path]]:
    """Each with its flag."""
    flags = ("aggregate", "markups")
    return [(flag, Path(given)) for flag in flags for given in getattr(arguments, flag) or ()]


def check(arguments: argparse.Namespace) -> None:
    """Refuse before the fit what could not be written after it."""
    endings = [*filter(None, _TABLES), ".csv", *_PICTURES]
    for flag, path in paths(arguments):
        if path.suffix.lower() not in ("", *endings):
            raise SettingError(f"--{flag} needs a file that ends in one of {', '.join(endings)}.")
    if arguments.markups and not arguments.share:
        raise SettingError("--markups needs --share, a flexible input's share of revenue.")
    if (arguments.aggregate_by or arguments.size) and not paths(arguments):
        raise SettingError("--aggregate-by and --size need --aggregate FILE or --markups FILE.")


def write(what: str, path: Path, result: Any, arguments: argparse.Namespace) -> None:
    """A table or a figure of `productivity` or `markups`, as the file's ending says."""
    ending, options = path.suffix.lower(), (arguments.aggregate_by, arguments.size)
    if ending in _PICTURES:
        from mcsim.report import plots  # matplotlib is slow to import

        plots.save(getattr(plots, what)(result, *options), path)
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
