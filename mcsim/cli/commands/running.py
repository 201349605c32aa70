"""`mcsim run` and `mcsim reproduce`."""

import argparse
import logging
import shutil
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from pathlib import Path

import pandas as pd

from mcsim.analysis.comparison import compare
from mcsim.catalog import experiments_folder
from mcsim.cli.commands.published import published_rows
from mcsim.cli.config.building import plan_of
from mcsim.cli.config.composition import Composed, compose
from mcsim.cli.config.config_files import file_of, is_file, short_name
from mcsim.cli.config.experiments import find_experiments, own_keys
from mcsim.cli.launch.launching import launcher_of, own_device
from mcsim.engine.devices import cpu_first
from mcsim.model import SettingError
from mcsim.model.errors import unknown
from mcsim.report.runs import Run, check_table_settings
from mcsim.report.tables.published import Verdict, scoreboard, scoreboard_page
from mcsim.store.files import write_text
from mcsim.store.folder import RunFolder, not_ours
from mcsim.store.netcdf import read_cube
from mcsim.store.ownership import is_scoreboard
from mcsim.study.execution import empty_summary, execute
from mcsim.study.handover.record import Command
from mcsim.study.plan import Plan

_DEFAULT_ROOT = Path("results", "runs")
_log = logging.getLogger("mcsim")


def run(arguments: argparse.Namespace) -> None:
    """Run an experiment and print its summary."""
    composed = compose(arguments.overrides, arguments.config_dir, arguments.multirun)
    config = composed.points[0].config
    with cpu_first():
        study = _Study.of(composed, config["out"], _DEFAULT_ROOT / config["experiment"])
        study.execute(["run", *(["-m"] if arguments.multirun else []), *_words(arguments)])
    study.show()


def reproduce(arguments: argparse.Namespace) -> None:
    """Run a table, a paper or all papers, and set the results beside the published ones."""
    files = find_experiments(arguments.config_dir)
    names = _chosen(arguments.name, files)
    single = arguments.name in files or is_file(arguments.name)
    root = _DEFAULT_ROOT / short_name(names[0] if single else arguments.name)
    studies, published, comparisons = dict[str, _Study](), {}, []

    def composed_of(name: str) -> Composed:
        return compose([*arguments.overrides, f"experiment={name}"], arguments.config_dir, False)

    first = composed_of(names[0])
    with cpu_first():
        # Every table is checked before the first one runs.
        for name in names:
            composed = composed_of(name) if studies else first
            config = composed.points[0].config
            published[name] = published_rows(config, file_of(name, files))
            out = config["out"]
            inside = "" if single else name.removeprefix(f"{arguments.name}/")
            root = Path(out).expanduser() if out else root
            studies[name] = _Study.of(composed, out and root / inside, root / inside)
        _check_comparison_files(studies.values(), None if single else root)
        for name, study in studies.items():
            words = ["reproduce", name, *_words(arguments)]
            if not single:  # the command for this table alone
                words.append(f"out={study.folder.path.as_posix()}")
            beside = file_of(name, files).with_name("published.csv")
            study.execute(words, [beside] if published[name] is not None else [])
            if (rows := published[name]) is not None:
                comparisons.append(study.compare(rows))
            study.show()
    if comparisons and not single:
        together = pd.concat(comparisons)
        write_text(root / "comparison.csv", together.to_csv(index=False))
        write_text(root / "scoreboard.md", scoreboard_page(together))
        width = shutil.get_terminal_size().columns
        print(scoreboard(together).to_text(width))
        print(Verdict.of(together).to_text(width, with_causes=False), end="")
        print(f"The causes are in {root / 'scoreboard.md'}.")


def _words(arguments: argparse.Namespace) -> list[str]:
    folders = [word for folder in arguments.config_dir for word in ("--config-dir", folder)]
    return [*folders, *arguments.overrides]


def _check_comparison_files(studies: Iterable["_Study"], root: Path | None) -> None:
    """Refuse to replace a comparison or a scoreboard that mcsim has not written."""
    folders = [study.folder for study in studies]
    for folder in [*folders, *([RunFolder(root)] if root else [])]:
        if folder.comparison_file.exists() and not folder.has_comparison():
            raise not_ours(folder.comparison_file)
    if root and (page := root / "scoreboard.md").exists() and not is_scoreboard(page):
        raise not_ours(page)


def _chosen(name: str, files: dict[str, Path]) -> Sequence[str]:
    """The experiments that a table's name, a paper's name, a path or `all` stands for."""
    if name in files:
        return [name]
    if is_file(name):
        # A file in a config folder keeps its name, since published.csv refers to that.
        return [next((known for known, file in files.items() if file.samefile(name)), name)]
    papers = dict.fromkeys(each.partition("/")[0] for each in files if "/" in each)
    if name != "all" and name not in papers:
        raise SettingError(unknown("table or paper", name, [*files, *papers, "all"]))
    members = [each for each in files if name == "all" or each.startswith(f"{name}/")]
    return [each for each in members if own_keys(files[each]).get("published")] or members


@dataclass
class _Study:
    """An experiment that is checked and ready to run."""

    composed: Composed
    plan: Plan
    folder: RunFolder

    @classmethod
    def of(cls, composed: Composed, out: str | Path | None, default: Path) -> "_Study":
        plan = plan_of(composed.points, own_device(composed))
        # What a Python estimator reports is not known yet.
        if (settings := composed.points[0].config["table"]) and not plan.has_python:
            check_table_settings(settings, empty_summary(plan))
        return cls(composed, plan, RunFolder(str(out or default)))

    def execute(self, words: Sequence[str], further_files: Sequence[Path] = ()) -> None:
        files = [path.absolute() for path in (*self.composed.files, *further_files)]
        own = [path for path in files if not path.is_relative_to(experiments_folder())]
        roots = [root for root in self.composed.roots if any(root in x.parents for x in own)]
        launcher = launcher_of(self.composed, self.plan.options)
        execute(self.plan, self.folder, launcher, Command(["mcsim", *words], own, roots))
        _log.info("The results are in %s.", self.folder.path)

    def show(self) -> None:
        run = Run.load(self.folder.path, with_draws=False)
        print(run.render("text", width=shutil.get_terminal_size().columns), flush=True)

    def compare(self, published: pd.DataFrame) -> pd.DataFrame:
        point = self.composed.points[0]
        rules, caveat = point.config["published"], point.config["caveat"]
        changes = [f"{key}={x}" for key, x in point.pinned.items() if key not in point.swept]
        if changes:
            caveat = f"Run with {', '.join(changes)}. {caveat}"
        comparison = compare(read_cube(self.folder.summary_file), published, rules, caveat)
        write_text(self.folder.comparison_file, comparison.to_csv(index=False))
        return comparison
