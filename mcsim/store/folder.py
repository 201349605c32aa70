"""A run folder: claiming it for a study, and reading it back."""

import contextlib
import os
import shutil
import warnings
from collections.abc import Iterator
from pathlib import Path

import filelock
import xarray as xr

from mcsim.model import FolderError
from mcsim.model.description import DIGEST_LENGTH
from mcsim.store import cube
from mcsim.store.files import PARTIAL_SUFFIX, read_cube, write_text
from mcsim.store.manifest import Manifest, check_version
from mcsim.store.rows import Rows


class RunFolder:
    """The files of one study."""

    def __init__(self, path: str | os.PathLike[str]) -> None:
        self.path = Path(path).expanduser()
        self.manifest_file = self.path / "study.json"
        self.draws_file = self.path / "draws.nc"
        self.summary_file = self.path / "summary.nc"
        self.comparison_file = self.path / "comparison.csv"
        self.checkpoints = self.path / "checkpoints"

    def manifest(self) -> Manifest:
        """What the folder holds."""
        try:
            return Manifest.from_json(self.manifest_file.read_text(encoding="utf-8"))
        except (FileNotFoundError, NotADirectoryError):
            raise FolderError(f"{self.path} is not a run folder: it has no study.json.") from None
        except (OSError, ValueError, KeyError, TypeError, AttributeError) as error:
            raise FolderError(f"{self.manifest_file} is damaged ({error!r}).") from error

    def write_manifest(self, manifest: Manifest) -> None:
        """Record what the folder is to hold."""
        write_text(self.manifest_file, manifest.to_json())

    def rows(self, manifest: Manifest) -> Rows:
        """The checkpoints of a study."""
        rows = Rows(self.checkpoints)
        rows.read(manifest.widths())
        return rows

    def conflict(self, manifest: Manifest) -> str | None:
        """Why running this study here would mix or lose results, if it would."""
        if not self.manifest_file.exists():
            found = [path.name for path in self._results() if path.exists()]
            return f"it has {found[0]} but no study.json" if found else None
        try:
            stored = self.manifest()
        except FolderError as error:
            return str(error).rstrip(".")
        # A series that was planned but never computed is nothing to lose.
        computed = [key for key in stored.series if (self.checkpoints / key).exists()]
        finished = self._holds_draws_of(stored) or (self.draws_file.exists() and not computed)
        if difference := manifest.difference_from(stored, stored.series if finished else computed):
            return difference
        wanted = manifest.attributes["replications"]
        if wanted < stored.attributes["replications"]:
            reached = self.rows(stored).reach()
            if finished:
                reached = max(reached, *(cell.replications for cell in stored.cells))
            if wanted < reached:
                return f"it has {reached} replications, more than the {wanted} asked for"
        return None

    @contextlib.contextmanager
    def claimed(self, manifest: Manifest, overwrite: bool) -> Iterator[Rows]:
        """Hold the folder for a study, and yield the rows that it has already."""
        with self._locked():
            if overwrite:
                self._clear()
            elif conflict := self.conflict(manifest):
                raise FolderError(
                    f"{self.path} holds a different study: {conflict}. "
                    "Choose another `out`, or set overwrite=true to replace it."
                )
            for leftover in self.path.glob(f".*{PARTIAL_SUFFIX}"):
                leftover.unlink(missing_ok=True)
            self.write_manifest(manifest)
            yield self.rows(manifest)

    @contextlib.contextmanager
    def _locked(self) -> Iterator[None]:
        # The system frees this lock when its process dies, so a crash leaves nothing to clean up.
        lock = filelock.FileLock(self.path / ".lock", timeout=0)
        try:
            self.path.mkdir(parents=True, exist_ok=True)
            # Some cluster file systems have no locks; there, atomic files have to do.
            with contextlib.suppress(NotImplementedError):
                lock.acquire()
        except filelock.Timeout:
            raise FolderError(
                f"Another process is running a study in {self.path}. "
                "Wait for it, or choose another `out`."
            ) from None
        except OSError as error:
            raise FolderError(
                f"Cannot use {self.path} as a run folder: {error.strerror}."
            ) from error
        try:
            yield
        finally:
            lock.release()

    def _results(self) -> list[Path]:
        return [self.comparison_file, self.summary_file, self.draws_file]

    def _clear(self) -> None:
        for path in self._results():
            path.unlink(missing_ok=True)
        # Anything else in a folder named checkpoints is somebody else's.
        for series in self.checkpoints.glob("[0-9a-f]" * DIGEST_LENGTH):
            shutil.rmtree(series)
        self.manifest_file.unlink(missing_ok=True)

    def draws(self) -> xr.Dataset:
        """The draws, from the checkpoints if `draws.nc` is absent, damaged or out of date."""
        if self.draws_file.exists() and not self.manifest_file.exists():
            draws = read_cube(self.draws_file)
            check_version(draws.attrs.get("format_version", 1))
            return draws
        manifest = self.manifest()
        if self._holds_draws_of(manifest):
            with contextlib.suppress(FolderError):
                return read_cube(self.draws_file)
        return cube.assemble(manifest, self.rows(manifest))

    def _holds_draws_of(self, manifest: Manifest) -> bool:
        try:
            with xr.open_dataset(
                self.draws_file, engine="netcdf4", create_default_indexes=False
            ) as draws:
                return draws.attrs.get("study") == manifest.identity
        except (OSError, RuntimeError, ValueError):
            return False


def load(folder: str | os.PathLike[str]) -> xr.Dataset:
    """The draws of a run folder. An unfinished run gives what it has, with a warning."""
    draws = RunFolder(folder).draws()
    if not draws.attrs.get("finished", 1):
        warnings.warn(
            f"The run in {folder} is unfinished. Run the same study again to complete it.",
            stacklevel=2,
        )
    return draws
