"""The revisions of a run folder, in words."""

import shlex
from collections.abc import Iterator, Sequence
from typing import Any

from mcsim.store import revisions
from mcsim.store.folder import RunFolder
from mcsim.store.manifest import Manifest
from mcsim.store.origins import constants_of

_MOST_NAMED = 6


def history(folder: RunFolder) -> str:
    """Two lines for each revision: what it holds, and how it differs from the one before."""
    current = folder.manifest().revision
    manifests, lines = sorted(revisions.manifests(folder), key=lambda each: each.revision), []
    for before, manifest in zip([None, *manifests], manifests, strict=False):
        date = manifest.runs[0].started[:16] + " UTC" if manifest.runs else "an earlier release"
        most = max(cell.replications for cell in manifest.cells)
        facts = [date, f"{len(manifest.cells):,} cell(s)", f"{most:,} replications"]
        facts.append(_named(manifest.estimators))
        if not revisions.is_finished(folder, manifest):
            facts.append("unfinished")
        mark = "*" if manifest.revision == current else " "
        lines.append(f"{mark} {manifest.revision:<3} {'; '.join(facts)}")
        if before:
            changes = "; ".join(_changes(before, manifest)) or "another order or format"
            lines.append(f"      against {before.revision}: {changes}")
    return "\n".join(
        [*lines, "* is the study that was run last. --revision N shows how one was made."]
    )


def how_it_was_made(manifest: Manifest) -> str:
    """The command, the time and the memory of each run, and the last one's files and packages."""
    if not manifest.runs:
        return f"An earlier release wrote this revision, under {manifest.versions}."
    lines = []
    for run in manifest.runs:
        taken = f"{run.fits:,} fits in {duration(run.seconds)}, with {size(run.peak_bytes)}"
        command = shlex.join(run.command) or "(from a notebook or another program)"
        lines += [
            f"{run.started[:16]} UTC: {taken if run.seconds else 'did not end'}",
            f"  {command}",
        ]
    last = manifest.runs[-1]
    lines += [
        f"Working folder: {last.directory}",
        "Source files:" + ("" if last.sources else " none"),
    ]
    lines += [f"  {path} (sources/{copy})" for path, copy in last.sources.items()]
    packages = ", ".join(f"{name} {version}" for name, version in last.packages.items())
    return "\n".join([*lines, f"Python {manifest.attributes['python_version']}; {packages}"])


def duration(seconds: float) -> str:
    """In the unit that suits it."""
    if seconds < 120:
        return f"{seconds:.1f} seconds"
    return f"{seconds / 60:.0f} minutes" if seconds < 7200 else f"{seconds / 3600:.1f} hours"


def size(count: int) -> str:
    """Bytes, in the unit that suits them."""
    if count < 2**20:
        return f"{count / 2**10:.0f} KiB"
    return f"{count / 2**20:.0f} MiB" if count < 2**30 else f"{count / 2**30:.1f} GiB"


def _changes(old: Manifest, new: Manifest) -> Iterator[str]:
    lists = {"the estimator": (old.estimators, new.estimators)}
    lists |= {f"{x} =": (old.axes.get(x, []), new.axes.get(x, [])) for x in old.axes | new.axes}
    for what, (was, now) in lists.items():
        for verb, one, other in (("adds", now, was), ("drops", was, now)):
            if labels := [label for label in one if label not in other]:
                yield f"{verb} {what} {_named(labels)}"
    if (count := new.attributes["replications"]) != old.attributes["replications"]:
        yield f"{count:,} replications (was {old.attributes['replications']:,})"
    if old.stopping != new.stopping:
        yield "another `until`"
    before = constants_of(old)
    for path, value in constants_of(new).items():
        owner = path.rpartition(".")[0]
        if before.get(path, value) != value:
            yield f"{path.removesuffix('._target_')} is {value} (was {before[path]})"
        elif (
            path not in before
            and f"{owner}._target_" in before
            and path.split(".")[-1] not in old.axes
        ):
            yield f"adds {path} = {value}"
    yield from dict.fromkeys(_changes_of_code(old, new))
    if old.versions != new.versions:
        yield "other versions"


def _changes_of_code(old: Manifest, new: Manifest) -> Iterator[str]:
    stored = {(x.design, x.name, x.estimator): x for x in old.series.values()}
    for now in new.series.values():
        if not (was := stored.get((now.design, now.name, now.estimator))):
            continue
        if (was.stream == 0) != (now.stream == 0):
            yield "another common_random_numbers"
        elif (was.timeout, was.skip_unsuitable) != (now.timeout, now.skip_unsuitable):
            yield "another `timeout` or `skip_unsuitable`"
        elif was.design_files != now.design_files:
            yield "other files of the design"
        elif was.generation != now.generation:
            yield f"{now.name} computed again"
        elif old.versions == new.versions and was.design_code != now.design_code:
            yield "other code of the design"
        elif old.versions == new.versions and was.fit_code != now.fit_code:
            yield f"other code of {now.name}"


def _named(labels: Sequence[Any]) -> str:
    shown = ", ".join(map(str, labels[:_MOST_NAMED]))
    return f"{shown} and {len(labels) - _MOST_NAMED} more" if labels[_MOST_NAMED:] else shown
