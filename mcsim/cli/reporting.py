"""`mcsim report` and `mcsim replay`."""

import argparse
import pdb
import re
import traceback
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import mcsim
from mcsim.model import McsimError, SettingError
from mcsim.report.escaping import frame_as_csv
from mcsim.report.runs import Run, runs_in
from mcsim.store.files import write_text


def _names(values: Sequence[str] | None) -> list[str]:
    """Names that were separated by spaces or by commas."""
    return [name.strip() for value in values or () for name in value.split(",") if name.strip()]


def _pairs(texts: Sequence[str]) -> dict[str, str]:
    for text in texts:
        if "=" not in text:
            raise SettingError(f"{text!r} must be KEY=VALUE, as in n=1000.")
    return dict(text.split("=", 1) for text in texts)


def report(arguments: argparse.Namespace) -> None:
    """Print or write a run's tables, its HTML report, or one plot."""
    runs = runs_in(arguments.folder)
    select = {
        key: re.split(r",(?![^\[]*\])", value) for key, value in _pairs(arguments.select).items()
    }
    layout: dict[str, Any] = {
        name: _names(getattr(arguments, name)) for name in ("measures", "rows", "columns")
    }
    layout = {name: value for name, value in (layout | {"select": select}).items() if value}
    if len(runs) > 1 and (arguments.plot or arguments.format == "csv"):
        raise SettingError(
            f"{arguments.folder} holds several runs. Choose one, such as {runs[0].path}."
        )
    if arguments.plot:
        _plot(runs[0], arguments, layout)
        return
    if arguments.format == "html":
        from mcsim.report.page import html_page

        text = html_page(runs, layout)
    else:
        text = "\n".join(run.render(arguments.format, layout) for run in runs)
    if arguments.output:
        write_text(Path(arguments.output), text)
    else:
        print(text, end="")


def _plot(run: Run, arguments: argparse.Namespace, layout: dict[str, Any]) -> None:
    from mcsim.report import plots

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
        raise SettingError(f"The plot {arguments.plot} needs the draws, which {run.path} lacks.")
    plots.save(getattr(plots, arguments.plot)(cube, **options), arguments.output)


def replay(arguments: argparse.Namespace) -> int:
    """Redo one replication, or list those that failed."""
    if arguments.failed:
        failures = mcsim.failures(mcsim.load(arguments.folder))
        failures = failures.loc[:, (failures != "").any()]
        print(failures.to_string(index=False) if len(failures) else "No fit failed.")
        return 0
    from mcsim.cli.composition import parse_overrides

    cell = {
        override.key_or_group: values[0]
        for override, values in parse_overrides(arguments.cell, False)
    }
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
        from mcsim.report import plots

        plots.save(plots.fitted(result), arguments.plot)
    return 0
