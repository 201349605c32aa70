"""Where a study's files go when they are set up elsewhere, with no trace of where they were."""

import os
import posixpath
from collections.abc import Iterable, Mapping
from dataclasses import replace
from pathlib import Path, PurePosixPath

from mcsim.model import SettingError
from mcsim.store.manifest import RunRecord
from mcsim.store.ownership import is_manifest

_MOST_LEVELS_UP = 2  # as in "../../data/wages.csv"


class PackagePaths:
    """Files near the working folder keep their places beside it. Others go under `outside`.

    Args:
        data: The data files, by the paths that they had for the study.
    """

    def __init__(self, record: RunRecord, data: Iterable[str] = ()) -> None:
        self._record = record
        directory, home = PurePosixPath(record.directory), PurePosixPath(Path.home().as_posix())
        # The names of the folders above the home folder would tell who the user is.
        near = [directory, *directory.parents[:_MOST_LEVELS_UP]]
        near = [x for x in near if x == directory or (x not in home.parents and x.name)]
        base, others = directory, []
        for file in map(PurePosixPath, [*record.sources, *data]):
            if holders := [folder for folder in near if file.is_relative_to(folder)]:
                base = min(base, holders[0], key=lambda folder: len(folder.parts))
            else:
                roots = [root for root in map(PurePosixPath, record.roots) if root in file.parents]
                others.append(min(roots, key=lambda root: len(root.parts), default=file.parent))
        self._targets = {base: "."} | {
            root: f"outside/{number}" for number, root in enumerate(dict.fromkeys(others), 1)
        }

    def of(self, path: str) -> str | None:
        """The relative place of a file or a folder. None if it is in no folder of the study."""
        for root, target in self._targets.items():
            if PurePosixPath(path).is_relative_to(root):
                return (target / PurePosixPath(path).relative_to(root)).as_posix()
        return None

    @property
    def folders(self) -> Mapping[str, str]:
        """The path from the working folder to each folder of the study."""
        return {str(root): self._from_directory(x) for root, x in self._targets.items()}

    def record(self) -> RunRecord:
        """The record, with the new places."""
        old = self._record
        return replace(
            old,
            command=list(map(self._argument, old.command)),
            script=old.script and self.of(old.script),
            directory=str(self.of(old.directory)),
            sources={str(self.of(path)): copy for path, copy in old.sources.items()},
            named={},
            roots=list(filter(None, map(self.of, old.roots))),
        )

    def _from_directory(self, place: str) -> str:
        return posixpath.relpath(f"/{place}", f"/{self.of(self._record.directory)}")

    def _argument(self, word: str) -> str:
        key, equals, value = word.rpartition("=")
        path = Path(value).expanduser() if value.startswith("~/") else Path(value)
        if not path.is_absolute() and path.parts[:1] != ("..",):
            return word
        place = self.of(as_for(self._record, path))
        return key + equals + (self._from_directory(place) if place else path.name)


def as_for(record: RunRecord, path: Path) -> str:
    """The whole path that a study meant by this one."""
    return posixpath.normpath(PurePosixPath(record.directory) / path.as_posix())


def data_files(record: RunRecord, named: Iterable[str]) -> dict[str, Path]:
    """The files in these files and folders, by the paths that they had for the study.

    If its working folder is not on this machine, the present one stands for it.
    """
    found = {}
    for path in (Path(name).expanduser() for name in named):
        if not path.exists():
            raise SettingError(f"--data {path} does not exist.")
        inside = (x for x in sorted(path.rglob("*")) if not _is_left_out(x, path))
        for file in filter(Path.is_file, inside if path.is_dir() else [path]):
            given = file.absolute() if Path(record.directory).is_dir() else os.path.relpath(file)
            found[as_for(record, Path(given))] = file
    return found


def _is_left_out(file: Path, folder: Path) -> bool:
    """Hidden files are, and those of run folders, which name hosts and paths."""
    below = file.relative_to(folder)
    is_of_a_run = any(is_manifest(folder / each / "study.json") for each in below.parents)
    return is_of_a_run or any(part.startswith(".") for part in below.parts)
