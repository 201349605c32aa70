"""Where a run goes if it has no `out`: X, or X-2 and so on if that holds another study."""

import itertools
import logging
import re
from collections.abc import Iterator
from pathlib import Path

from mcsim.store.folder import RunFolder
from mcsim.study.plan import Plan

_log = logging.getLogger("mcsim")


def default_folders(first: Path, plan: Plan) -> Iterator[RunFolder]:
    """The folders to try: those that hold this study, and then those that hold nothing."""
    pattern = re.compile(rf"{re.escape(first.name)}(-[1-9]\d*)?")
    existing = [path for path in first.parent.glob("*") if pattern.fullmatch(path.name)]
    existing.sort(key=lambda path: (len(path.name), path.name))
    matches = {path: RunFolder(path).match(plan.manifest) for path in existing}
    related = {path: match for path, match in matches.items() if not match.difference}
    same = [path for path, match in related.items() if match.kept and not match.changed]
    yield from map(RunFolder, sorted(same, key=lambda path: -len(related[path].kept)))
    edited = [path for path, match in related.items() if match.changed]
    # Of several versions of the study, none can be told to be the one to discard.
    if len(edited) == 1 and (plan.options.overwrite or plan.options.recompute):
        yield RunFolder(edited[0])
    elif edited:
        _log.info(
            "%s holds this study with other code, so a new folder is used. To keep the draws that "
            "have not changed, give that as `out`, with recompute=[%s].",
            *(edited[-1], ",".join(related[edited[-1]].changed)),
        )
    numbered = (first.with_name(f"{first.name}-{number}") for number in itertools.count(2))
    for path in itertools.chain([first], numbered):
        folder = RunFolder(path)
        unused = path in related and path not in (*same, *edited)
        if path not in matches or (unused and not folder.comparison_file.exists()):
            yield folder
