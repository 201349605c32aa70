"""Record how a run is made: its command, source files, packages, time and memory."""

import contextlib
import datetime
import platform
import sys
import time
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

import psutil

from mcsim.store.folder import RunFolder
from mcsim.store.manifest import Manifest, RunRecord
from mcsim.study.handover import packages, rerun, sources


class Command(NamedTuple):
    """A command of mcsim's own, with the config files that it read and the folders of those."""

    words: Sequence[str]
    files: Sequence[Path]
    roots: Sequence[Path]


class Recorder:
    """The record of the run that is under way."""

    def __init__(self, folder: RunFolder, manifest: Manifest, command: Command | None) -> None:
        self._started = time.monotonic()
        script = None if command else sources.script()
        if script:
            words = sources.command_of_script()
            command = Command(words, [script], [] if words[1] == "-m" else [script.parent])
        command = command or Command([], [], [])
        files, roots = sources.with_modules(command.files, manifest)
        files = sources.with_r_files(files, manifest)
        self._contents = {file: file.read_bytes() for file in files}
        self._texts = [content.decode(errors="replace") for content in self._contents.values()]
        self._folder = folder
        self._record = RunRecord(
            started=datetime.datetime.now(datetime.UTC).isoformat(" ", "seconds"),
            command=list(command.words),
            script=script.as_posix() if script else None,
            directory=Path.cwd().as_posix(),
            out=folder.path.name,
            sources={f.as_posix(): sources.name_of_copy(f, x) for f, x in self._contents.items()},
            roots=list(dict.fromkeys(root.as_posix() for root in [*command.roots, *roots])),
            packages={},
            platform=f"{platform.system()} on {platform.machine()}",
            named=sources.named_in([*self._texts, *command.words], files),
            turn=rerun.turn_of(manifest, folder),
        )

    def start(self, manifest: Manifest) -> Manifest:
        """Copy the source into the folder. Returns the manifest with this run as its last."""
        for file, content in self._contents.items():
            sources.save(self._folder, file, content)
        return replace(manifest, runs=[*manifest.runs, self._record])

    def finish(self, manifest: Manifest, fits: int) -> Manifest:
        """The manifest with what the run took. One that has changed nothing leaves no record."""
        earlier, own = manifest.runs[:-1], self._record
        if earlier and not fits and earlier[-1].seconds and _how(earlier[-1]) == _how(own):
            return replace(manifest, runs=earlier)
        seconds = round(time.monotonic() - self._started, 3)
        own = replace(own, fits=fits, seconds=seconds, peak_bytes=_peak_bytes())
        return replace(manifest, runs=[*earlier, replace(own, packages=packages.used(self._texts))])


def _how(record: RunRecord) -> tuple[object, ...]:
    return record.command, record.directory, record.sources, record.named, record.turn


def _peak_bytes() -> int:
    """The most that this process has held, and what its workers hold."""
    process = psutil.Process()
    if sys.platform == "win32":
        total = process.memory_info().peak_wset
    else:
        import resource

        unit = 1 if sys.platform == "darwin" else 1024
        total = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * unit
    for child in process.children(recursive=True):
        with contextlib.suppress(psutil.Error):
            total += child.memory_info().rss
    return int(total)
