"""Decide which of a folder's draws a study may keep, and make the folder ready for it."""

import dataclasses
import json
from collections.abc import Iterable

from mcsim.store.differences import Match
from mcsim.store.folder import RunFolder, WrongFolderError
from mcsim.store.manifest import Manifest
from mcsim.store.rows import RowStore
from mcsim.study.plan import Plan
from mcsim.study.resume.spot_checks import spot_check


def claim(plan: Plan, folder: RunFolder) -> tuple[Plan, RowStore]:
    """The plan as the locked folder names its series, and the rows that it has already.

    A refusal leaves the folder as it was.
    """
    if plan.options.overwrite:
        folder.clear()
    named = plan.options.recompute
    found = folder.match(plan.manifest, named)
    if found.difference:
        raise _refusal(folder, found.difference)
    if found.changed:
        raise _refusal(folder, next(iter(found.changed.values())), [*named, *found.changed])
    plan = plan.renamed(found.kept)
    renewed = {key for key, fit in plan.fits.items() if fit.name in named}
    rows = RowStore(folder.checkpoints, folder.check_lock)
    rows.read({key: width for key, width in plan.manifest.widths().items() if key not in renewed})
    doubtful = [key for key in plan.fits if found.upgraded or plan.calls_python(key)]
    if differing := spot_check(plan, rows, doubtful):
        raise _refusal(folder, _why_rows_differ(folder, found, differing), [*named, *differing])
    if found.kept:
        plan = _with_earlier_versions(plan, folder.manifest())
    if renewed:
        folder.discard([*found.replaced, *renewed])
    folder.start(plan.manifest)
    return plan, rows


def _why_rows_differ(folder: RunFolder, found: Match, differing: dict[str, str]) -> str:
    name, difference = next(iter(differing.items()))
    cause = "Python code that the study calls has changed, or does not draw from its key or rng"
    if found.upgraded:
        cause = f"The code has changed, or the versions matter: it had {folder.manifest().versions}"
    return f"the estimator {name!r} no longer gives the stored draws ({difference}). {cause}"


def _refusal(folder: RunFolder, reason: str, changed: Iterable[str] = ()) -> WrongFolderError:
    remedy = "Choose another `out`, or set overwrite=true to replace it."
    if names := list(changed):
        remedy = (
            f"Set recompute={json.dumps(names, ensure_ascii=False, separators=(',', ':'))} to "
            "compute those draws again and keep any others. Or choose another `out`, or set "
            "overwrite=true to replace it all."
        )
    return WrongFolderError(f"{folder.path} holds a different study: {reason}. {remedy}")


def _with_earlier_versions(plan: Plan, stored: Manifest) -> Plan:
    earlier = stored.attributes.get("earlier_versions", "").splitlines()
    if stored.versions not in (plan.manifest.versions, *earlier):
        earlier.append(stored.versions)
    if not earlier:
        return plan
    attributes = plan.manifest.attributes | {"earlier_versions": "\n".join(earlier)}
    manifest = dataclasses.replace(plan.manifest, attributes=attributes)
    return dataclasses.replace(plan, manifest=manifest)
