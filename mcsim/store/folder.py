"""A run folder: its files, its lock, and reading one of its revisions."""

import contextlib
import os
import sys
import tempfile
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any, NamedTuple

import xarray as xr

from mcsim.model import FolderError
from mcsim.model.dimensions.joint import joint_dimensions
from mcsim.model.settings.coercion import Count, coerce
from mcsim.store import checkpoints, cube, lock, ownership
from mcsim.store.files import write_text
from mcsim.store.manifest import Labels, Manifest, check_version
from mcsim.store.netcdf import opened_cube, read_cube, write_cube
from mcsim.store.rows import RowStore

_LAUNCH, _TASK_LIST = "launch-", "tasks.jsonl"


class Extent(NamedTuple):
    """The swept dimensions of stored draws, and the bytes of each variable for a replication."""

    axes: dict[str, list[Any]]
    joint: dict[str, list[str]]
    sizes: list[int]
    replications: int
    is_assembled: bool


class RunFolder:
    """The files of one study."""

    def __init__(self, path: str | os.PathLike[str]) -> None:
        self.path = Path(path).expanduser()
        self.manifest_file = self.path / "study.json"
        self.draws_file = self.path / "draws.nc"
        self.summary_file = self.path / "summary.nc"
        self.comparison_file = self.path / "comparison.csv"
        self.checkpoints = self.path / "checkpoints"
        self.sources = self.path / "sources"
        self.tasks = self.path / "tasks"
        self._check_hold: Callable[[], None] | None = None
        self._task_list: Path | None = None

    def manifest(self) -> Manifest:
        """What the folder holds."""
        try:
            return Manifest.from_json(self.manifest_file.read_text(encoding="utf-8"))
        except (FileNotFoundError, NotADirectoryError):
            raise FolderError(f"{self.path} is not a run folder: it has no study.json.") from None
        except (OSError, ValueError, KeyError, TypeError, AttributeError) as error:
            raise FolderError(f"{self.manifest_file} is damaged ({error!r}).") from error

    def revision(self, number: int | None) -> "RunFolder":
        """The files of the revision with this number, or of the current one."""
        if number is None or (number := coerce("revision", number, Count)) == self._current():
            return self
        if number not in self.archived_numbers():
            held = ", ".join(map(str, sorted({*self.archived_numbers(), self._current()})))
            raise FolderError(f"{self.path} has no revision {number}. It has {held}.")
        return self.archive(number)

    def _current(self) -> int:
        return 1 if self.has_only_draws() else self.manifest().revision

    def archive(self, number: int) -> "RunFolder":
        """Where a revision is kept while another is the current one."""
        archive = RunFolder(self.path / "revisions" / str(number))
        archive.checkpoints, archive.sources = self.checkpoints, self.sources
        return archive

    def archived_numbers(self) -> list[int]:
        """The revisions that have once been replaced by another, in order."""
        files = self.path.glob("revisions/*/study.json")
        ours = (path.parent.name for path in files if ownership.is_manifest(path))
        return sorted(int(name) for name in ours if name.isdecimal())

    def own_files(self) -> list[Path]:
        """Those of its manifest, cubes and comparison that exist."""
        files = self.manifest_file, *self._cubes(), self.comparison_file
        return [path for path in files if path.exists()]

    def write_manifest(self, manifest: Manifest) -> None:
        """Record what the folder is to hold."""
        self.check_lock()
        write_text(self.manifest_file, manifest.to_json())

    def rows(self, manifest: Manifest, within: range = range(sys.maxsize)) -> RowStore:
        """The checkpoints of a study."""
        rows = RowStore(self.checkpoints, self.check_lock, within)
        rows.read(manifest.widths())
        return rows

    def check_ownership(self) -> None:
        """Refuse a folder in which a run would replace a file that mcsim did not write there."""
        ours = ownership.is_run_folder(self.manifest_file, self.checkpoints)
        for path in filter(Path.exists, (self.manifest_file, *self._cubes())):
            # In a run folder, a cube that cannot be read is a damaged one of ours.
            attributes = ownership.attributes_of(path) if ours and path.suffix == ".nc" else None
            if not ours or (attributes is not None and "mcsim_version" not in attributes):
                raise not_ours(path)

    @contextlib.contextmanager
    def locked(self) -> Iterator[None]:
        """Hold the folder against other processes."""
        with contextlib.ExitStack() as stack:
            try:
                self.path.mkdir(parents=True, exist_ok=True)
                self._check_hold = stack.enter_context(lock.hold(self.path))
            except OSError as error:
                raise FolderError(
                    f"Cannot use {self.path} as a run folder: {error.strerror}."
                ) from error
            stack.callback(setattr, self, "_check_hold", None)
            yield

    def check_lock(self) -> None:
        """Call this before a write. It raises if the folder is no longer this process's."""
        if self._check_hold:
            self._check_hold()
        if self._task_list:
            try:
                self._task_list.open().close()  # NFS may answer a stat from its cache
            except FileNotFoundError:
                raise FolderError(
                    f"The draws in {self.path} were removed after this task was launched."
                ) from None

    def new_task_list(self) -> Path:
        """Where a launch lists its tasks, in a folder of its own."""
        self.tasks.mkdir(exist_ok=True)
        return Path(tempfile.mkdtemp(prefix=_LAUNCH, dir=self.tasks), _TASK_LIST).absolute()

    def task_lists(self) -> list[Path]:
        """Those of all launches. A task stops at its next write if its list is gone."""
        return list(self.tasks.glob(f"{_LAUNCH}*/{_TASK_LIST}"))

    def for_tasks(self, task_list: Path) -> "RunFolder":
        """The folder for those tasks, which may write until any of its draws are removed."""
        folder = RunFolder(self.path.absolute())
        folder._task_list = task_list
        return folder

    def write_cube(self, path: Path, cube: xr.Dataset) -> None:
        """Write the draws or the summary."""
        self.check_lock()
        write_cube(path, cube)

    def _cubes(self) -> list[Path]:
        return [self.summary_file, self.draws_file]

    def has_comparison(self) -> bool:
        """Whether `comparison.csv` is there, and is ours."""
        return ownership.is_comparison(self.comparison_file)

    def discard_comparison(self) -> None:
        """Remove the comparison with published values."""
        if self.has_comparison():
            self.comparison_file.unlink()

    def draws(self, at: Labels | None = None, manifest: Manifest | None = None) -> xr.Dataset:
        """The draws, from the checkpoints if `draws.nc` is absent, damaged or out of date."""
        if self.has_only_draws():
            draws = read_cube(self.draws_file, at)
            check_version(draws.attrs.get("format_version", 1))
            return draws
        manifest = manifest or self.manifest()
        if self.holds_draws_of(manifest):
            with contextlib.suppress(FolderError):
                return read_cube(self.draws_file, at)
        most = max(cell.replications for cell in manifest.cells)
        return cube.assemble(manifest, self.rows(manifest.at(at or {}), range(most)), at)

    def has_cubes_of(self, draws: xr.Dataset) -> bool:
        """Whether the stored draws and summary have the attributes of these draws."""
        stored = [ownership.attributes_of(path) or {} for path in self._cubes()]
        return all(each.get(name) == x for each in stored for name, x in draws.attrs.items())

    def has_only_draws(self) -> bool:
        """Whether `draws.nc` has been copied here without its manifest."""
        return self.draws_file.exists() and not self.manifest_file.exists()

    def has_current_summary(self) -> bool:
        """Whether `summary.nc` is that of the finished study."""
        study = (ownership.attributes_of(self.summary_file) or {}).get("study")
        return not self.has_only_draws() and study == self.manifest().identity

    def attributes(self) -> dict[Any, Any]:
        """The attributes of the draws, without reading them."""
        if self.has_only_draws():
            return ownership.attributes_of(self.draws_file) or {}
        return self.manifest().attributes

    def extent(self) -> Extent:
        """How large the draws are, without reading them."""
        manifest = None if self.has_only_draws() else self.manifest()
        if manifest is None or self.holds_draws_of(manifest):
            with contextlib.suppress(FolderError), opened_cube(self.draws_file) as draws:
                status, count = draws["status"], draws.sizes["replication"]
                axes = {str(name): draws[name].values.tolist() for name in status.dims[:-2]}
                sizes = [8 * each.size // count for each in draws.values()]
                return Extent(axes, joint_dimensions(draws), sizes, count, is_assembled=True)
        if manifest is None:
            return Extent({}, {}, [0], 0, is_assembled=True)  # reading it will say what is wrong
        files = {
            path: part
            for key in manifest.series
            for path, part in checkpoints.listed(self.checkpoints / key).items()
        }
        count, sizes = max((part.stop for part in files.values()), default=1), cube.sizes(manifest)
        wanted = min(count, max(cell.replications for cell in manifest.cells))
        # Only its checkpoints know how wide a Python estimator's rows are.
        with contextlib.suppress(FileNotFoundError):
            sizes.append(max(0, sum(path.stat().st_size for path in files) // count - sum(sizes)))
        return Extent(manifest.dimensions, manifest.joint, sizes, wanted, is_assembled=False)

    def holds_draws_of(self, manifest: Manifest) -> bool:
        """Whether `draws.nc` is that of this study."""
        return (ownership.attributes_of(self.draws_file) or {}).get("study") == manifest.identity


def not_ours(path: Path) -> FolderError:
    """The refusal to replace somebody else's file."""
    return FolderError(
        f"{path} is not part of a run of mcsim, and would be replaced. Move it, or choose another "
        "`out`. Not even overwrite=true removes it."
    )
