"""`mcsim history` and `mcsim prune`."""

import argparse

from mcsim.model import SettingError
from mcsim.report.history import history, how_it_was_made, size
from mcsim.store import revisions
from mcsim.store.folder import RunFolder


def show(arguments: argparse.Namespace) -> None:
    """List a folder's revisions, or say how one was made."""
    folder = RunFolder(arguments.folder)
    if arguments.revision is None:
        print(history(folder))
    else:
        print(how_it_was_made(folder.revision(arguments.revision).manifest()))


def prune(arguments: argparse.Namespace) -> None:
    """Delete earlier revisions."""
    folder = RunFolder(arguments.folder)
    folder.manifest()  # or the lock would make a folder of a mistyped name
    with folder.locked():
        current, *earlier = revisions.manifests(folder)
        numbers = sorted(set(arguments.revision or [each.revision for each in earlier]))
        if current.revision in numbers:
            raise SettingError(
                f"Revision {current.revision} is the current one. Run another study first, or "
                "delete the folder."
            )
        for number in numbers:
            folder.revision(number)  # refuses one that is not there
        if not arguments.revision and earlier and not revisions.is_finished(folder, current):
            raise SettingError(
                f"The current revision, {current.revision}, is unfinished, and is all that would "
                "be left. Finish it, or name those to delete with --revision."
            )
        freed = revisions.prune(folder, numbers)
    listed = ", ".join(map(str, numbers))
    print(
        f"Deleted revision {listed}, which frees {size(freed)}."
        if numbers
        else "There is no earlier revision."
    )
