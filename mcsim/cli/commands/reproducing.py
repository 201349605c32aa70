"""`mcsim reproduce`."""

import argparse
import shutil
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path

import pandas as pd

from mcsim.analysis.comparison import DIAGNOSIS, compare, with_diagnoses
from mcsim.cli.commands.published import published_rows
from mcsim.cli.commands.running import DEFAULT_ROOT, Study, words_of
from mcsim.cli.config.composition import Composed, compose
from mcsim.cli.config.config_files import file_of, is_file, short_name
from mcsim.cli.config.experiments import find_experiments, is_reproduction
from mcsim.engine.devices import cpu_first
from mcsim.model import SettingError
from mcsim.model.errors import unknown
from mcsim.report.tables.published import Verdict, scoreboard, scoreboard_page
from mcsim.store.files import write_text
from mcsim.store.folder import RunFolder, not_ours
from mcsim.store.netcdf import read_cube
from mcsim.store.ownership import is_scoreboard


@dataclass
class _Reproduction:
    """A checked experiment, with its published numbers if it has any, and its diagnoses."""

    name: str
    study: Study
    file: Path
    published: pd.DataFrame | None
    diagnoses: list["_Reproduction"] | None  # None unless they are asked for

    def studies(self) -> Iterator[Study]:
        yield self.study
        yield from (each.study for each in self.diagnoses or ())

    def execute(self, words: Sequence[str], is_alone: bool) -> pd.DataFrame | None:
        """Run it and its diagnoses, and write their comparisons."""
        own = [] if is_alone else [f"out={self.study.folder.path.as_posix()}"]
        files = [] if self.published is None else [self.file.with_name("published.csv")]
        flags = ["--diagnose"] if self.diagnoses else []
        self.study.execute(["reproduce", self.name, *words, *own, *flags], files)
        if self.published is None:
            return None
        comparison = self._compare(self.published)
        if self.diagnoses is not None:
            results = {each.name: each.execute(words, False) for each in self.diagnoses}
            comparison = with_diagnoses(
                comparison, {k: x for k, x in results.items() if x is not None}
            )
        write_text(self.study.folder.comparison_file, comparison.to_csv(index=False))
        return comparison

    def _compare(self, published: pd.DataFrame) -> pd.DataFrame:
        point = self.study.composed.points[0]
        rules, caveat = point.config["published"], point.config["caveat"]
        changes = [f"{key}={x}" for key, x in point.pinned.items() if key not in point.swept]
        if changes:
            caveat = f"Run with {', '.join(changes)}. {caveat}"
            if rules.get("design") != DIAGNOSIS:
                rules = rules | {"design": "changed"}
        return compare(read_cube(self.study.folder.summary_file), published, rules, caveat)


def reproduce(arguments: argparse.Namespace) -> None:
    """Run a table, a paper or all papers, and set the results beside the published ones."""
    files = find_experiments(arguments.config_dir)
    names = _chosen(arguments.name, files)
    single = arguments.name in files or is_file(arguments.name)

    def composed_of(name: str) -> Composed:
        return compose([*arguments.overrides, f"experiment={name}"], arguments.config_dir, False)

    def checked(name: str, composed: Composed, out: Path, diagnose: bool) -> _Reproduction:
        config, file = composed.points[0].config, file_of(name, files)
        published = published_rows(config, file)
        diagnoses = [
            checked(each, composed_of(each), out / "diagnoses" / Path(each).stem, False)
            for each in (config["published"] or {}).get("diagnoses", ())
            if diagnose
        ]
        study = Study.of(composed, out)
        return _Reproduction(name, study, file, published, diagnoses if diagnose else None)

    experiments = {name: composed_of(name) for name in names}
    root = DEFAULT_ROOT / short_name(names[0] if single else arguments.name)
    tables, comparisons = [], []
    with cpu_first():
        for name, composed in experiments.items():  # all are checked before the first one runs
            root = Path(composed.points[0].config["out"] or root).expanduser()
            inside = "" if single else name.removeprefix(f"{arguments.name}/")
            tables.append(checked(name, composed, root / inside, arguments.diagnose))
        studies = [study for table in tables for study in table.studies()]
        _check_comparison_files(studies, None if single else root)
        for table in tables:
            if (comparison := table.execute(words_of(arguments), single)) is not None:
                comparisons.append(comparison)
            table.study.show()
    if comparisons and not single:
        _show_scoreboard(pd.concat(comparisons), root)
    rules = [each.points[0].config["published"] or {} for each in experiments.values()]
    if not arguments.diagnose and any(each.get("diagnoses") for each in rules):
        print("Add --diagnose to run the experiments that test the causes.")


def _show_scoreboard(together: pd.DataFrame, root: Path) -> None:
    write_text(root / "comparison.csv", together.to_csv(index=False))
    write_text(root / "scoreboard.md", scoreboard_page(together))
    width = shutil.get_terminal_size().columns
    print(scoreboard(together).to_text(width))
    print(Verdict.of(together).to_text(width, with_causes=False), end="")
    print(f"The causes are in {root / 'scoreboard.md'}.")


def _check_comparison_files(studies: Iterable[Study], root: Path | None) -> None:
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
    return [each for each in members if is_reproduction(files[each])] or members
