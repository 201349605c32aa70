"""`mcsim run` and `mcsim reproduce`."""

import argparse
import itertools
import logging
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import pandas as pd

from mcsim.analysis.comparison import compare, read_published
from mcsim.cli.building import plan_of
from mcsim.cli.composition import Composed, compose
from mcsim.cli.experiments import find_experiments, own_keys
from mcsim.cli.launching import launcher_of
from mcsim.model import SettingError
from mcsim.model.errors import unknown
from mcsim.report.reproductions import scoreboard, scoreboard_page
from mcsim.report.runs import Run, check_table_settings
from mcsim.store.files import read_cube, write_text
from mcsim.store.folder import RunFolder
from mcsim.study.execution import empty_summary, execute
from mcsim.study.plan import Plan

_DEFAULT_ROOT = Path("results", "runs")
_log = logging.getLogger("mcsim")


def run(arguments: argparse.Namespace) -> None:
    """Run an experiment and print its summary."""
    composed = compose(arguments.overrides, arguments.config_dir, arguments.multirun)
    config = composed.points[0].config
    study = _Study.of(composed, config["out"], _DEFAULT_ROOT / config["experiment"])
    study.execute()
    print(Run.load(study.folder.path, with_draws=False).render("text"))


def reproduce(arguments: argparse.Namespace) -> None:
    """Run a table, a paper or all papers, and set the results beside the published ones."""
    files = find_experiments(arguments.config_dir)
    names, single = _chosen(arguments.name, files), arguments.name in files
    root, studies = _DEFAULT_ROOT / arguments.name, {}
    # Every table is checked before the first one runs.
    for name in names:
        composed = compose(
            [*arguments.overrides, f"experiment={name}"], arguments.config_dir, False
        )
        out = composed.points[0].config["out"]
        inside = "" if single else name.removeprefix(f"{arguments.name}/")
        root = Path(out).expanduser() if out else root
        studies[name] = _Study.of(composed, out and root / inside, root / inside)
    comparisons = []
    for name, study in studies.items():
        study.execute()
        if study.composed.points[0].config["published"]:
            comparisons.append(study.compare(files[name]))
        print(Run.load(study.folder.path, with_draws=False).render("text"), flush=True)
    if comparisons and not single:
        together = pd.concat(comparisons)
        write_text(root / "comparison.csv", together.to_csv(index=False))
        write_text(root / "scoreboard.md", scoreboard_page(together))
        print(scoreboard(together).to_text())


def _chosen(name: str, files: dict[str, Path]) -> Sequence[str]:
    if name in files:
        return [name]
    papers = dict.fromkeys(each.partition("/")[0] for each in files if "/" in each)
    if name != "all" and name not in papers:
        raise SettingError(unknown("table or paper", name, [*files, *papers, "all"]))
    members = [each for each in files if name == "all" or each.startswith(f"{name}/")]
    return [each for each in members if own_keys(files[each]).get("published")] or members


@dataclass(frozen=True)
class _Study:
    composed: Composed
    plan: Plan
    folder: RunFolder

    @classmethod
    def of(cls, composed: Composed, out: str | Path | None, default: Path) -> "_Study":
        """Without `out`, the first default folder that holds nothing or this very study."""
        plan = plan_of(composed.points)
        if settings := composed.points[0].config["table"]:
            check_table_settings(settings, empty_summary(plan))
        if out:
            return cls(composed, plan, RunFolder(str(out)))
        numbered = (f"{default}-{number}" for number in itertools.count(2))
        folders = map(RunFolder, itertools.chain([str(default)], numbered))
        free = (
            each for each in folders if plan.options.overwrite or not each.conflict(plan.manifest)
        )
        return cls(composed, plan, next(free))

    def execute(self) -> None:
        execute(self.plan, self.folder, launcher_of(self.composed, self.plan.options))
        _log.info("The results are in %s.", self.folder.path)

    def compare(self, experiment_file: Path) -> pd.DataFrame:
        point = self.composed.points[0]
        rules, caveat = point.config["published"], point.config["caveat"]
        if point.pinned:
            changes = ", ".join(f"{key}={value}" for key, value in point.pinned.items())
            caveat = f"Run with {changes}. {caveat}"
        table = rules.get("table", point.config["experiment"])
        published = read_published(experiment_file.with_name("published.csv"), table)
        comparison = compare(read_cube(self.folder.summary_file), published, rules, caveat)
        if len(comparison):  # a published figure has no numbers
            write_text(self.folder.comparison_file, comparison.to_csv(index=False))
        return comparison
