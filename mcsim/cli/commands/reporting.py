"""`mcsim report` and `mcsim replay`."""

import argparse
import pdb
import re
import shutil
import traceback
from pathlib import Path
from typing import Any

import mcsim
from mcsim.analysis.labels import selected
from mcsim.cli import flags
from mcsim.model import McsimError, SettingError
from mcsim.model.settings.rebuilding import resolve
from mcsim.report import Math
from mcsim.report.escaping import frame_as_csv
from mcsim.report.runs import Run, runs_in
from mcsim.store.files import write_text


def report(arguments: argparse.Namespace) -> None:
    """Print or write a run's tables, its HTML report, one plot, or its long data."""
    runs, layout = runs_in(arguments.folder, _summary_settings(arguments)), _layout(arguments)
    if len(runs) > 1 and (arguments.plot or arguments.tidy or arguments.format == "csv"):
        raise SettingError(
            f"{arguments.folder} holds several runs. Choose one, such as {runs[0].path}."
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
        **{name: flags.names(getattr(arguments, name)) for name in ("measures", "rows", "columns")},
        **{name: getattr(arguments, name) for name in ("digits", "caption", "label", "notes")},
        "select": {
            key: re.split(r",(?![^\[]*\])", value)
            for key, value in flags.pairs(arguments.select).items()
        },
        "rename": flags.pairs(arguments.rename) | mathematics,
        "mcse": False if arguments.no_mcse else None,
    }
    return {name: value for name, value in layout.items() if value not in (None, [], {})}


def _plot(run: Run, arguments: argparse.Namespace, layout: dict[str, Any]) -> None:
    if not arguments.output:
        raise SettingError("A plot needs a file. Add --output FILE.png, .pdf or .svg.")
    options: dict[str, Any] = {"select": layout.get("select")}
    if arguments.plot in ("measure", "nested_loop", "heatmap") and "measures" in layout:
        if len(layout["measures"]) > 1:
            raise SettingError("A plot shows one measure. Give --measures one name.")
        options["name"] = layout["measures"][0]
    if arguments.plot == "measure":
        options["against"] = arguments.against
    cube = run.draws if arguments.plot in ("density", "zipper") else run.summary
    if cube is None:
        raise SettingError(
            f"The plot {arguments.plot} needs the draws. "
            f"{run.path} has none, or too many for the memory."
        )
    figure = getattr(mcsim.report.plots, arguments.plot)(cube, **options)
    mcsim.report.plots.save(figure, arguments.output)


def replay(arguments: argparse.Namespace) -> int:
    """Redo one replication, or list those that failed."""
    if arguments.failed:
        failures = mcsim.failures(mcsim.load(arguments.folder))
        failures = failures.loc[:, (failures != "").any()]
        print(failures.to_string(index=False) if len(failures) else "No fit failed.")
        return 0
    from mcsim.cli.config.overrides import single_values

    cell = single_values(arguments.cell)
    try:
        result = mcsim.replay(
            arguments.folder,
            arguments.replication,
            cell=cell,
            estimator=arguments.estimator,
            jit=not arguments.no_jit,
        )
    except Exception as error:
        if isinstance(error, McsimError) and not arguments.pdb:
            raise
        traceback.print_exc()
        if arguments.pdb:
            pdb.post_mortem(error.__traceback__)
        return 1
    print(result.estimates().to_string(index=False, na_rep="", float_format="{:.10g}".format))
    for name, fit in result.fits.items():
        p_values = {f"p-value of {test}": p for test, p in fit.named("p_value").items()}
        for label, value in (p_values | fit.named("diagnostics")).items():
            print(f"{name}: {label} = {value:.6g}")
    if arguments.export:
        write_text(Path(arguments.export), frame_as_csv(result.sample_frame()))
    if arguments.plot:
        mcsim.report.plots.save(mcsim.report.plots.fitted(result), arguments.plot)
    return 0
