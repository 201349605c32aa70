"""The studies that a folder has held. They share its checkpoints.

The files of the current one are at the top, and those of each other in `revisions/<number>`. Every
step here leaves the folder readable, since a kill may come between any two.
"""

import contextlib
import dataclasses
import functools
import shutil
from collections.abc import Collection, Iterator
from pathlib import Path

from mcsim.model import FolderError
from mcsim.store import checkpoints, cube, ownership
from mcsim.store.files import write_atomically, write_text
from mcsim.store.folder import RunFolder, not_ours
from mcsim.store.manifest import Manifest


def manifests(folder: RunFolder) -> Iterator[Manifest]:
    """The current revision, and then the others from the latest to the first."""
    if folder.has_only_draws():
        raise FolderError(
            f"{folder.path} has draws.nc but no study.json. Choose another `out`, or set "
            "overwrite=true to replace it."
        )
    current = folder.manifest() if folder.manifest_file.exists() else None
    if current:
        yield current
    for number in reversed(folder.archived_numbers()):
        if not current or number != current.revision:
            yield folder.archive(number).manifest()


def begin(folder: RunFolder, manifest: Manifest, stored: Collection[Manifest]) -> Manifest:
    """Make a study the current revision. Returns it as it is stored, if the folder has had it."""
    for path in ownership.leftovers(folder.path):
        path.unlink(missing_ok=True)
    number = max((each.revision for each in stored), default=0) + 1
    same = (each for each in stored if each.request == manifest.request)
    manifest = next(same, dataclasses.replace(manifest, revision=number))
    if folder.manifest_file.exists():
        if (current := folder.manifest()).revision == manifest.revision:
            return manifest
        _archive(folder, current)
    folder.discard_comparison()
    folder.write_manifest(manifest)
    return manifest


def _archive(folder: RunFolder, manifest: Manifest) -> None:
    """The draws are copied only if the checkpoints could not make them again."""
    folder.check_lock()
    archive, copies = folder.archive(manifest.revision), {}
    if archive.manifest_file.exists() and not ownership.is_manifest(archive.manifest_file):
        raise not_ours(archive.manifest_file)
    write_text(archive.manifest_file, folder.manifest_file.read_text(encoding="utf-8"))
    if folder.has_current_summary():
        copies[folder.summary_file] = archive.summary_file
        if folder.has_comparison():
            copies[folder.comparison_file] = archive.comparison_file
    if folder.holds_draws_of(manifest) and not cube.is_finished(manifest, folder.rows(manifest)):
        copies[folder.draws_file] = archive.draws_file
    for source, target in copies.items():
        write_atomically(target, functools.partial(shutil.copyfile, source))


def is_finished(folder: RunFolder, manifest: Manifest) -> bool:
    """Whether a revision has all its replications, by the names of its files."""
    for key, wanted in manifest.wanted().items():
        reached = 0
        for part in checkpoints.listed(folder.checkpoints / key).values():
            reached = max(reached, part.stop) if part.start <= reached else reached
        if reached < wanted.stop:
            return folder.revision(manifest.revision).holds_draws_of(manifest)
    return True


def prune(folder: RunFolder, numbers: Collection[int]) -> int:
    """Remove earlier revisions, and what no other uses. Returns the bytes that this frees."""
    kept = [each for each in manifests(folder) if each.revision not in numbers]
    return _remove(folder, numbers, kept)


def clear(folder: RunFolder) -> None:
    """Remove every revision."""
    folder.discard_comparison()
    for path in (folder.summary_file, folder.draws_file):
        path.unlink(missing_ok=True)
    _remove(folder, folder.archived_numbers(), [])
    folder.manifest_file.unlink(missing_ok=True)


def _remove(folder: RunFolder, numbers: Collection[int], kept: Collection[Manifest]) -> int:
    folder.check_lock()
    stops: dict[str, int] = {}
    for each in kept:
        # An `until` that was stopped may go on to its cap.
        stops |= {x: max(stops.get(x, 0), each.attributes["replications"]) for x in each.series}
    sources = {name for each in kept for run in each.runs for name in run.sources.values()}
    # Tasks that have outlived their command would write the old draws again.
    files = folder.task_lists()
    # A revision ends with its manifest, so that goes before anything that it names.
    files += [path for number in numbers for path in folder.archive(number).own_files()]
    files += [
        path
        for path in ownership.checkpoint_files(folder.checkpoints)
        if checkpoints.first_of(path) >= stops.get(path.parent.name, 0)
    ]
    files += [path for path in ownership.source_files(folder.sources) if path.name not in sources]
    freed = sum(path.stat().st_size for path in files)
    for path in files:
        path.unlink()
    _remove_if_empty([*(path.parent for path in files), folder.path / "revisions"])
    return freed


def _remove_if_empty(folders: Collection[Path]) -> None:
    for path in dict.fromkeys(folders):
        with contextlib.suppress(OSError):  # it has other files too
            path.rmdir()
