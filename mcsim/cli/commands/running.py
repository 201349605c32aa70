"""`mcsim run`."""

import argparse
import logging
import shutil
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

from mcsim.catalog import experiments_folder
from mcsim.cli.config.building import plan_of
from mcsim.cli.config.composition import Composed, compose
from mcsim.cli.launch.launching import launcher_of, own_device
from mcsim.engine.devices import cpu_first
from mcsim.report.runs import Run, check_table_settings
from mcsim.store.folder import RunFolder
from mcsim.study.execution import empty_summary, execute
from mcsim.study.handover.record import Command
from mcsim.study.plan import Plan

DEFAULT_ROOT = Path("results", "runs")
_log = logging.getLogger("mcsim")


def run(arguments: argparse.Namespace) -> None:
    """Run an experiment and print its summary."""
    composed = compose(arguments.overrides, arguments.config_dir, arguments.multirun)
    config = composed.points[0].config
    with cpu_first():
        study = Study.of(composed, config["out"] or DEFAULT_ROOT / config["experiment"])
        study.execute(["run", *(["-m"] if arguments.multirun else []), *words_of(arguments)])
    study.show()


def words_of(arguments: argparse.Namespace) -> list[str]:
    """The command's config folders and overrides, as they would be typed."""
    folders = [word for folder in arguments.config_dir for word in ("--config-dir", folder)]
    return [*folders, *arguments.overrides]


@dataclass
class Study:
    """An experiment that is checked and ready to run."""

    composed: Composed
    plan: Plan
    folder: RunFolder

    @classmethod
    def of(cls, composed: Composed, out: str | Path) -> "Study":
        plan = plan_of(composed.points, own_device(composed))
        # What a Python estimator reports is not known yet.
        if (settings := composed.points[0].config["table"]) and not plan.has_python:
            check_table_settings(settings, empty_summary(plan))
        return cls(composed, plan, RunFolder(str(out)))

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
