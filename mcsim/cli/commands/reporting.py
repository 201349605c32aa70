"""`mcsim report`."""

import argparse
import re
import shutil
from pathlib import Path
from typing import Any

import mcsim
from mcsim.analysis.labels import selected
from mcsim.cli import flags
from mcsim.model import SettingError
from mcsim.model.settings.rebuilding import resolve
from mcsim.report import Math
from mcsim.report.escaping import frame_as_csv
from mcsim.report.runs import Run, runs_in
from mcsim.store.files import write_text
from mcsim.store.folder import RunFolder

_OF_A_BOX = {"curve": 1, "contours": 2, "winner": 2}  # the settings that each plot shows


def report(arguments: argparse.Namespace) -> None:
    """Print or write a run's tables, its HTML report, one plot, or its long data."""
    runs, layout = _runs(arguments), _layout(arguments)
    if len(runs) > 1 and (arguments.plot or arguments.tidy or arguments.format == "csv"):
        raise SettingError(
            f"{arguments.folders[0]} holds several runs. Choose one, such as {runs[0].path}."
        )
    if arguments.plot:
        _plot(runs[0], arguments, layout)
        return
    if arguments.tidy:
        if (cube := getattr(runs[0], arguments.tidy)) is None:
            raise SettingError(f"{runs[0].path} has no draws, or too many for the memory.")
        text = frame_as_csv(
            mcsim.tidy(selected(cube, layout.get("select")), layout.get("measures"))
        )
    elif arguments.format == "html":
        from mcsim.report.page import html_page

        text = html_page(runs, layout)
    else:
        width = None if arguments.output else shutil.get_terminal_size().columns
        text = "\n".join(run.render(arguments.format, layout, width) for run in runs)
    if arguments.output:
        write_text(Path(arguments.output), text)
    else:
        print(text, end="")


def _runs(arguments: argparse.Namespace) -> list[Run]:
    (first, *others), settings = arguments.folders, _summary_settings(arguments)
    if others and arguments.revision is not None:
        raise SettingError(
            "--revision needs one folder. In Python, combine takes loaded revisions."
        )
    if others:
        return [Run.combined(arguments.folders, settings)]
    if arguments.revision is None:
        return runs_in(first, settings)
    return [Run.load(RunFolder(first).revision(arguments.revision), settings=settings)]


def _summary_settings(arguments: argparse.Namespace) -> dict[str, Any]:
    levels = flags.numbers("--level", arguments.level)
    settings = {
        "level": levels[0] if len(levels) == 1 else levels,
        "quantiles": flags.numbers("--quantiles", arguments.quantiles),
        "size_adjusted_at": flags.pairs(arguments.size_adjusted_at),
        "measures": {
            name: resolve(path) for name, path in flags.pairs(arguments.own_measure).items()
        },
    }
    return {name: value for name, value in settings.items() if value not in ([], {})}


def _layout(arguments: argparse.Namespace) -> dict[str, Any]:
    mathematics = {old: Math(new) for old, new in flags.pairs(arguments.math).items()}
    layout = {
        **{
            name: flags.names(getattr(arguments, name))
            for name in ("measures", "rows", "columns", "panels")
        },
        **{name: getattr(arguments, name) for name in ("digits", "caption", "label", "notes")},
        "select": {
            key: re.split(r",(?![^\[]*\])", value)
            for key, value in flags.pairs(arguments.select).items()
        },
        "rename": flags.pairs(arguments.rename) | mathematics,
        "mcse": False if arguments.no_mcse else "beneath" if arguments.mcse_beneath else None,
        "percent": arguments.percent or None,
    }
    return {name: value for name, value in layout.items() if value not in (None, [], {})}


def _plot(run: Run, arguments: argparse.Namespace, layout: dict[str, Any]) -> None:
    if not arguments.output:
        raise SettingError("A plot needs a file. Add --output FILE.png, .pdf or .svg.")
    options: dict[str, Any] = {name: layout.get(name) for name in ("select", "rename")}
    if (
        arguments.plot in ("measure", "nested_loop", "heatmap", "path", *_OF_A_BOX)
        and "measures" in layout
    ):
        if len(layout["measures"]) > 1:
            raise SettingError("A plot shows one measure. Give --measures one name.")
        options["name"] = layout["measures"][0]
    if arguments.plot in _OF_A_BOX:
        settings, count = flags.names([arguments.against or ""]), _OF_A_BOX[arguments.plot]
        if len([*filter(None, settings)]) != count:
            raise SettingError(
                f"This plot needs {count} setting(s) in --against, joined by a comma."
            )
        name = options.get("name", "relative_rmse" if arguments.plot == "winner" else "coverage")
        fitted = mcsim.surface(run.summary, name, select=options["select"])
        figure = getattr(mcsim.report.plots, arguments.plot)(
            fitted, *settings, rename=options["rename"]
        )
        mcsim.report.plots.save(figure, arguments.output)
        return
    if arguments.plot == "measure":
        options["against"] = arguments.against
    cube = run.draws if arguments.plot in ("density", "zipper") else run.summary
    if arguments.plot == "path" and "name" not in options and run.draws is not None:
        cube = run.draws  # whose spread gives the bands
    if cube is None:
        raise SettingError(
            f"The plot {arguments.plot} needs the draws. "
            f"{run.path} has none, or too many for the memory."
        )
    figure = getattr(mcsim.report.plots, arguments.plot)(cube, **options)
    mcsim.report.plots.save(figure, arguments.output)
