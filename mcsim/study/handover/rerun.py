"""Run a study's own source again as far as the study, to get its designs and estimators."""

import contextlib
import importlib
import re
import runpy
import shutil
import sys
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any, TypeVar

from mcsim.engine.identity.user_modules import own_modules
from mcsim.model import McsimError
from mcsim.store.folder import RunFolder
from mcsim.store.manifest import Manifest, RunRecord
from mcsim.store.origins import constants_of
from mcsim.study.handover.placement import as_for
from mcsim.study.options import Options
from mcsim.study.plan import Plan

Result = TypeVar("Result")

_NAME_OF_A_FILE = re.compile(r"[\w./~-]+\.[A-Za-z]\w{0,7}\b")


class _Reached(BaseException):
    """Ends the user's source at the study. Its own handlers let this pass."""


@dataclass
class _Search:
    manifest: Manifest
    record: RunRecord
    root: Path
    use: Callable[[Plan], Any]
    stdout: Any
    results: list[Any] = field(default_factory=list)
    errors: list[Exception] = field(default_factory=list)


_searches: list[_Search] = []


def adjusted(options: Options) -> Options:
    """In a rerun, a study takes the devices that this machine has."""
    return replace(options, device="auto") if _searches and options.device == "gpu" else options


def divert(plan: Plan, folder: RunFolder | None) -> RunFolder | None:
    """The folder for a study. In a rerun, the study that is looked for does not return."""
    if not _searches or folder is None:
        return folder
    search = _searches[-1]
    if not _is_wanted(search, plan.manifest, folder):
        # An earlier study of the script runs, but must leave the user's own folders alone.
        return folder if folder.path.resolve().is_relative_to(search.root) else None
    try:
        with contextlib.redirect_stdout(search.stdout):
            search.results.append(search.use(plan))
    except Exception as error:  # it is not the source's, which might catch it
        search.errors.append(error)
    raise _Reached


def _is_wanted(search: _Search, new: Manifest, folder: RunFolder) -> bool:
    """On another machine no hash need be the same, so the name and the shape of a study count."""

    def shape(manifest: Manifest) -> Any:
        numbers = {k: x for k, x in constants_of(manifest).items() if not isinstance(x, str)}
        return (
            [*map(len, manifest.axes.values())],
            len(manifest.cells),
            manifest.estimators,
            numbers,
        )

    def computations(manifest: Manifest) -> Any:
        return [manifest.series[key].computation for cell in manifest.cells for key in cell.series]

    old = search.manifest
    has_its_name = search.record.script is None or folder.path.name == search.record.out
    return computations(new) == computations(old) or (has_its_name and shape(new) == shape(old))


@contextlib.contextmanager
def set_up_in(root: Path, record: RunRecord) -> Iterator[None]:
    """Work in a copy of a study's files, whose modules hide any others of their names.

    Args:
        record: With paths that are relative to `root`.
    """
    directory = inside(root, record.directory)
    directory.mkdir(parents=True, exist_ok=True)
    roots = [inside(root, each) for each in record.roots]
    names = {path.stem for each in roots for path in each.glob("*")}
    hidden = {name: x for name, x in own_modules().items() if name.partition(".")[0] in names}
    paths, arguments = list(sys.path), list(sys.argv)
    try:
        for name in hidden:
            del sys.modules[name]
        sys.path[:] = [*map(str, roots), *(x for x in paths if Path(x).absolute() != Path.cwd())]
        importlib.invalidate_caches()
        with contextlib.chdir(directory):
            yield
    finally:
        for name in own_modules():
            if name.partition(".")[0] in names:
                del sys.modules[name]
        sys.modules.update(hidden)
        sys.path[:], sys.argv[:] = paths, arguments


def inside(root: Path, place: str) -> Path:
    """A path below a folder. A stranger's record may name any other."""
    if not (path := (root / place).resolve()).is_relative_to(root.resolve()):
        raise McsimError(f"The record of the run names {place}, which is outside its files.")
    return path


def write_files(root: Path, files: Mapping[str, bytes | Path]) -> None:
    """Set up contents, or copies of files and folders, at these places."""
    for place, content in files.items():
        (path := inside(root, place)).parent.mkdir(parents=True, exist_ok=True)
        if isinstance(content, bytes):
            path.write_bytes(content)
        else:
            (shutil.copytree if content.is_dir() else shutil.copyfile)(content, path)


def files_named_in(texts: Sequence[str], record: RunRecord) -> dict[str, Path]:
    """The files that exist and that a study's source names, other than that source."""
    names = dict.fromkeys(name for text in texts for name in _NAME_OF_A_FILE.findall(text))
    folders = dict.fromkeys([record.directory, *(str(Path(x).parent) for x in record.sources)])
    paths = (as_for(record, Path(folder, name)) for name in names for folder in folders)
    return {x: Path(x) for x in paths if x not in record.sources and _is_file(Path(x))}


def _is_file(path: Path) -> bool:
    try:
        return path.is_file()
    except OSError:  # the name may be too long for one
        return False


def with_study(
    manifest: Manifest,
    record: RunRecord,
    root: Path,
    use: Callable[[Plan], Result],
    run_command: Callable[[Sequence[str]], object],
) -> Result:
    """Run the recorded command, and call `use` in place of its study. It needs `set_up_in`.

    Args:
        run_command: Runs a command of mcsim's own, given the words after `mcsim`.
    """
    search = _Search(manifest, record, root.resolve(), use, sys.stdout)
    _searches.append(search)
    try:
        with contextlib.suppress(_Reached, SystemExit), contextlib.redirect_stdout(sys.stderr):
            _run(record, root, run_command)
    except Exception as error:  # the user's source can fail in any way
        hint = (
            " If it reads a data file, name that with --data." if isinstance(error, OSError) else ""
        )
        raise McsimError(
            f"The study's source has stopped with {type(error).__name__}: {error}.{hint}"
        ) from error
    finally:
        _searches.pop()
    if search.errors:
        raise search.errors[0]
    if not search.results:
        raise McsimError(f"`{' '.join(record.command)}` has ended without running this study.")
    return search.results[0]


def _run(record: RunRecord, root: Path, run_command: Callable[[Sequence[str]], object]) -> None:
    if record.script is None:
        run_command([*record.command[1:], "device=auto"])
    elif record.command[1] == "-m":
        sys.argv[:] = record.command[2:]
        runpy.run_module(record.command[2], run_name="__main__", alter_sys=True)
    else:
        sys.argv[:] = record.command[1:]
        runpy.run_path(str(inside(root, record.script)), run_name="__main__")
