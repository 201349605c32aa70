"""Write a revision of a run folder as a zip file for a journal's data editor."""

import importlib.metadata
import re
import shutil
import tempfile
import warnings
import zipfile
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

from mcsim.analysis.frames import tidy
from mcsim.engine.identity.named_files import hash_of_file
from mcsim.model import FolderError, SettingError
from mcsim.report.escaping import frame_as_csv
from mcsim.report.package import contents, exhibits, privacy
from mcsim.report.package.contents import CODE, RESULTS
from mcsim.report.package.readme import readme
from mcsim.report.package.wheel import write_wheel
from mcsim.report.page import figures_of
from mcsim.report.plots.figures import save
from mcsim.report.runs import Run
from mcsim.store.files import check_writable, write_atomically, write_text
from mcsim.store.folder import RunFolder
from mcsim.store.manifest import Manifest, RunRecord
from mcsim.study.handover import rerun, sources
from mcsim.study.handover.placement import PackagePaths, data_files
from mcsim.study.plan import plan_of_study

_ENVIRONMENT = re.compile(r"\b(?:os\.environ|getenv|oc\.env)\b")


def pack(
    folder: RunFolder,
    output: Path,
    data: Sequence[str],
    own_exhibits: Sequence[Sequence[str]],
    run_command: exhibits.RunCommand,
) -> list[str]:
    """Write the package, and return the names of its files."""
    if output.suffix != ".zip":
        raise SettingError(f"A package is a zip file, so {output} must end in .zip.")
    check_writable(output)
    manifest = folder.manifest()
    record = _record_of(folder, manifest)
    named = data_files(record, data)
    placement = PackagePaths(record, named)
    code = {path: sources.read(folder, copy) for path, copy in record.sources.items()}
    _warn_of_omissions(manifest, record, code, named)
    with tempfile.TemporaryDirectory() as temporary:
        root, placed = Path(temporary), placement.record()
        rerun.write_files(root / CODE, {str(placement.of(x)): y for x, y in (named | code).items()})
        if not placed.command:  # `verify` will have only the records, so try them now
            with rerun.set_up_in(root / CODE, placed):
                _check_records(manifest)
        scrubber = privacy.Scrubber(placement.folders)
        manifest = scrubber.manifest(manifest)
        run = _write_results(
            folder, RunFolder(root / RESULTS), replace(manifest, runs=[placed]), scrubber
        )
        shown = exhibits.write(root, own_exhibits, run_command) | _write_default_exhibits(root, run)
        wheel = _write_requirements(root, record)
        size = (root / RESULTS / "draws.nc").stat().st_size
        places = [str(placement.of(path)) for path in named if path not in code]
        write_text(
            root / "README.md", readme(manifest, placed, run.title, places, shown, wheel, size)
        )
        for cache in list(root.rglob("__pycache__")):
            shutil.rmtree(cache)
        contents.write_hashes(root)
        names = sorted([*contents.read_hashes(root), contents.HASHES])
        write_atomically(output, lambda partial: _zip(root, names, partial))
    return names


def _record_of(folder: RunFolder, manifest: Manifest) -> RunRecord:
    if not manifest.runs:
        raise FolderError(
            f"An earlier release wrote {folder.path}, and kept no record of its source. Run the "
            "study again with this `out`, which keeps the draws that still hold."
        )
    if not manifest.runs[-1].packages:
        raise FolderError(f"The last run in {folder.path} did not end. Run the study again.")
    return manifest.runs[-1]


def _check_records(manifest: Manifest) -> None:
    try:
        if "__main__." in str(manifest.components):
            raise SettingError("Its classes or functions are in no file.")
        plan_of_study(manifest)
    except SettingError as error:
        raise FolderError(
            f"This study was not run by a script or a command, and cannot be rebuilt without one. "
            f"{error} Put it into a script and run that with the same `out`."
        ) from error


def _warn_of_omissions(
    manifest: Manifest, record: RunRecord, code: dict[str, bytes], named: dict[str, Path]
) -> None:
    texts = {path: content.decode(errors="replace") for path, content in code.items()}
    for place, path in named.items():
        if record.named.get(place) and record.named[place] != hash_of_file(path):
            warnings.warn(
                f"{path} has changed since the run began. If the study reads it, run that again.",
                stacklevel=2,
            )
    if readers := [Path(path).name for path, text in texts.items() if _ENVIRONMENT.search(text)]:
        warnings.warn(
            f"{', '.join(readers)} reads environment variables, which the package leaves out. If "
            "the study depends on one, put its value into the source, and run the study again.",
            stacklevel=2,
        )
    if left := [Path(place).name for place in record.named if place not in named]:
        warnings.warn(
            f"The source names {', '.join(left)}, which the package leaves out. If the study "
            "reads such a file, add it with --data.",
            stacklevel=2,
        )
    texts["a label of the sweep"] = str(manifest.axes)
    if found := [
        Path(path).name for path, text in texts.items() if privacy.has_absolute_path(text)
    ]:
        warnings.warn(
            f"There is an absolute path in {', '.join(found)}, which is packed as it is. Make the "
            "path relative, and run the study again.",
            stacklevel=2,
        )


def _write_results(
    folder: RunFolder, target: RunFolder, manifest: Manifest, scrubber: privacy.Scrubber
) -> Run:
    run = Run.load(folder)
    if not run.summary.attrs["finished"]:
        raise FolderError(f"The run in {folder.path} is unfinished. Run the study again.")
    if run.draws is None:
        raise FolderError(
            f"The draws in {folder.path} do not fit in memory. Pack on a larger machine."
        )
    target.write_manifest(manifest)
    target.write_cube(target.draws_file, scrubber.cube(run.draws))
    target.write_cube(target.summary_file, scrubber.cube(run.summary))
    write_text(target.path / "summary.csv", frame_as_csv(tidy(run.summary)))
    if run.comparison is not None:
        shutil.copyfile(folder.comparison_file, target.comparison_file)
    return Run.load(target.path)


def _write_default_exhibits(root: Path, run: Run) -> dict[str, str]:
    """Returns what each file shows."""
    shown = {}
    for stem, caption, texts in contents.tables_of(run):
        shown[f"{stem}.tex"] = f"{caption} (also as .md and .csv)"
        for suffix, text in texts.items():
            write_text(root / f"{stem}{suffix}", text)
    for number, (title, figure) in enumerate(figures_of(run), 1):
        shown[name := f"figures/figure-{number}.pdf"] = title
        save(figure, root / name)
    return shown


def _write_requirements(root: Path, record: RunRecord) -> str | None:
    """Returns the name of mcsim's wheel, if the installed one is that of the run."""
    lines = [f"{name}=={version}" for name, version in record.packages.items() if name != "mcsim"]
    is_same = importlib.metadata.version("mcsim") == record.packages["mcsim"]
    wheel = write_wheel(root).name if is_same else None
    write_text(root / "requirements.txt", "\n".join([*lines, f"./{wheel}\n" if wheel else ""]))
    return wheel


def _zip(root: Path, names: Sequence[str], path: Path) -> None:
    with zipfile.ZipFile(path, "w", zipfile.ZIP_DEFLATED, strict_timestamps=False) as archive:
        for name in names:
            archive.write(root / name, name)
