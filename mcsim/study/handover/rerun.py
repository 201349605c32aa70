"""Run a study's own source again as far as the study, to get its designs and estimators."""

import contextlib
import functools
import importlib
import os
import runpy
import shutil
import sys
from collections import Counter
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any, TypeVar

from mcsim.engine.identity.user_modules import own_modules
from mcsim.model import McsimError
from mcsim.model.hashes import digest
from mcsim.store.folder import RunFolder
from mcsim.store.manifest import Manifest, RunRecord
from mcsim.store.origins import constants_of
from mcsim.study.options import Options
from mcsim.study.plan import Plan

Result = TypeVar("Result")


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
    turns: Counter[str] = field(default_factory=Counter)
    has_arrived: bool = False


_searches: list[_Search] = []
_turns: Counter[str] = Counter()  # the studies of this process, by their likeness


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
    search.has_arrived = True
    try:
        with contextlib.redirect_stdout(search.stdout):
            search.results.append(search.use(plan))
    except Exception as error:  # it is not the source's, which might catch it
        search.errors.append(error)
    raise _Reached


def turn_of(manifest: Manifest, folder: RunFolder) -> int:
    """Count a study. Returns the number of those like it that this process has run before."""
    _turns[likeness := _likeness(manifest, folder.path.name)] += 1
    return _turns[likeness] - 1


def _likeness(manifest: Manifest, out: str) -> str:
    """What tells a study from the others of its script. On another machine, no hash may."""
    numbers = {path: x for path, x in constants_of(manifest).items() if not isinstance(x, str)}
    sizes = [len(manifest.cells), *map(len, manifest.axes.values())]
    return digest(out, sizes, manifest.estimators, numbers)


def _is_wanted(search: _Search, new: Manifest, folder: RunFolder) -> bool:
    def computations(manifest: Manifest) -> Any:
        return [manifest.series[key].computation for cell in manifest.cells for key in cell.series]

    old, record = search.manifest, search.record
    likeness = _likeness(new, folder.path.name if record.script else record.out)
    search.turns[likeness] += 1
    is_its_turn = record.script is None or search.turns[likeness] == record.turn + 1
    if likeness == _likeness(old, record.out) and is_its_turn:
        return True
    has_its_size = new.attributes["replications"] == old.attributes["replications"]
    return has_its_size and computations(new) == computations(old)


def _spare_the_users_files(event: str, arguments: tuple[Any, ...]) -> None:
    """An old script that writes by an absolute path would replace a newer table with its own."""
    if not _searches or _searches[-1].has_arrived or event not in ("open", "os.rename"):
        return
    if event == "open" and not arguments[2] & os.O_TRUNC:
        return
    name = arguments[event == "os.rename"]
    if not isinstance(name, str | os.PathLike) or not os.path.isfile(name):  # noqa: PTH113
        return
    path = Path(name).resolve()
    is_a_cache = any(part.startswith(".") or part == "__pycache__" for part in path.parts)
    if not (is_a_cache or path.is_relative_to(_searches[-1].root) or not path.stat().st_size):
        raise McsimError(f"it would replace {path}. Move that file, or make the path relative")


@functools.cache
def _watch_writes() -> None:
    sys.addaudithook(_spare_the_users_files)  # a hook cannot be removed, so it is added once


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
    _watch_writes()
    _searches.append(search)
    try:
        with contextlib.suppress(_Reached, SystemExit), contextlib.redirect_stdout(sys.stderr):
            _run(record, root, run_command)
    except Exception as error:  # the user's source can fail in any way
        cause = f"{type(error).__name__}: {str(error).rstrip('.')}."
        if isinstance(error, OSError):
            cause += (
                " If it reads a data file, `mcsim pack` or `mcsim replay` needs that as --data."
            )
        raise McsimError(f"The study's source has stopped with {cause}") from error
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
