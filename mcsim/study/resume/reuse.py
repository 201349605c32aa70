"""Find all the rows in a folder that a study may keep."""

from collections.abc import Collection, Sequence
from dataclasses import replace

from mcsim.store.folder import RunFolder
from mcsim.store.manifest import Manifest
from mcsim.store.rows import RowStore
from mcsim.study.plan import Plan
from mcsim.study.progress import say
from mcsim.study.resume.account import account_of
from mcsim.study.resume.adoption import offer_for
from mcsim.study.resume.earlier import EarlierSeries, Stored
from mcsim.study.resume.spot_checks import spot_check

_CLOSE_ROWS_CHECKED = 30  # of each design


def claim(plan: Plan, folder: RunFolder, revisions: Sequence[Manifest]) -> tuple[Plan, RowStore]:
    """The plan as the locked folder names its series, and the rows that it need not compute.

    Nothing is written. Rows from other series are saved with the first new ones.
    """
    earlier, wanted = EarlierSeries(revisions, plan.manifest), range(plan.options.replications)
    rows = RowStore(folder.checkpoints, folder.check_lock, wanted)
    reasons = dict.fromkeys(plan.options.recompute, "as recompute asks")
    plan = _in_generations(plan, earlier, reasons)
    rows.read(plan.manifest.widths())
    if not revisions:
        return plan, rows

    own = {key: earlier.stored[key] for key in plan.fits if key in earlier.stored}
    doubtful = [key for key, x in own.items() if plan.calls_python(key) or earlier.is_upgraded(x)]
    if differing := spot_check(plan, rows, doubtful):
        plan = _in_generations(plan, earlier, [*reasons, *differing])
        rows.keep_only(plan.manifest.wanted())
    used = [stored for key, stored in own.items() if key in plan.fits and rows.has(key)]

    offer = offer_for(plan, rows, earlier, folder)
    doubtful = [key for key, donors in offer.donors.items() if any(x.is_doubtful for x in donors)]
    refused = spot_check(plan, offer.rows, doubtful)
    is_refused = {key: key in doubtful and plan.fits[key].name in refused for key in offer.donors}
    unsteady = spot_check(plan, offer.close, list(offer.donors), _CLOSE_ROWS_CHECKED)
    for key, donors in offer.donors.items():
        sources = [offer.rows, offer.close]
        if plan.fits[key].name in unsteady and offer.close.has(key):
            count = offer.close.count(key, wanted) + offer.left_out.get(key, (0, ""))[0]
            sources, offer.left_out[key] = [offer.rows], (count, "whose samples have changed")
        for source in (each for each in sources if each.has(key) and not is_refused[key]):
            used += [donor.stored for donor in donors]
            for block in source.blocks(key):
                rows.add(block, *source.machines(key))

    for name, difference in (differing | refused).items():
        reasons[name] = f"which no longer gives the stored draws ({difference})"
    if plan.options.progress:
        say(account_of(plan, rows, earlier, reasons, offer.left_out, folder.path))
    return _with_history(plan, used), rows


def _in_generations(plan: Plan, earlier: EarlierSeries, renewed: Collection[str]) -> Plan:
    """The estimators that are to be computed again get series that no revision has."""
    generations = {
        key: earlier.next_generation if series.name in renewed else earlier.generation(series)
        for key, series in plan.manifest.series.items()
    }
    if not any(generations.values()):
        return plan
    series = plan.manifest.series
    return plan.with_series({k: replace(series[k], generation=x) for k, x in generations.items()})


def _with_history(plan: Plan, used: Sequence[Stored]) -> Plan:
    """Record the versions and the time of the revisions whose rows it keeps."""
    sources = list({id(each.manifest): each.manifest for each in used}.values())
    versions = dict.fromkeys(
        line
        for each in sources
        for line in [*each.attributes.get("earlier_versions", "").splitlines(), each.versions]
        if line != plan.manifest.versions
    )
    attributes = plan.manifest.attributes
    if versions:
        attributes = attributes | {"earlier_versions": "\n".join(versions)}
    seconds = max(
        (each.earlier_seconds + sum(run.seconds for run in each.runs) for each in sources),
        default=0,
    )
    return replace(
        plan, manifest=replace(plan.manifest, attributes=attributes, earlier_seconds=seconds)
    )
