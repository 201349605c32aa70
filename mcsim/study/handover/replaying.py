"""Replay a study from the copy of its source that its folder keeps."""

import logging
import tempfile
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import TypeVar

from mcsim.model import SettingError
from mcsim.store.folder import RunFolder
from mcsim.store.manifest import CellRecord, Manifest
from mcsim.study.handover import rerun, sources
from mcsim.study.handover.placement import PackagePaths, data_files
from mcsim.study.plan import Plan
from mcsim.study.replays import Given

Result = TypeVar("Result")
_log = logging.getLogger("mcsim")


def can_be_rebuilt(manifest: Manifest, cell: CellRecord) -> bool:
    """Whether a cell's records make its components, from modules that can be imported here."""
    series = [manifest.series[key] for key in cell.series]
    keys = {key for each in series for key in (each.design, each.estimator, each.scorer) if key}
    try:
        return all(manifest.rebuilt(key) is not None for key in keys)
    except SettingError:
        return False


def with_source(
    folder: RunFolder,
    manifest: Manifest,
    cell: CellRecord,
    data: Sequence[str],
    use: Callable[[Given], Result],
) -> Result:
    """Call `use` in a temporary folder with the study's source, and the files that it names."""
    record = manifest.runs[-1]
    code = {path: sources.read(folder, copy) for path, copy in record.sources.items()}
    named = {x: Path(x) for x in record.named if Path(x).is_file()} | data_files(record, data)
    placement = PackagePaths(record, named)
    placed = placement.record()

    def with_plan(plan: Plan) -> Result:
        keys = [x for x in plan.manifest.cells[manifest.cells.index(cell)].series if x in plan.fits]
        fits = [plan.fits[key] for key in keys]
        estimators = {fit.name: fit.estimator for fit in fits}
        return use(Given(plan.designs[keys[0]][0], estimators, fits[0].scorer))

    with tempfile.TemporaryDirectory(ignore_cleanup_errors=True) as temporary:
        root = Path(temporary).resolve()
        rerun.write_files(root, {str(placement.of(x)): y for x, y in (named | code).items()})
        with rerun.set_up_in(root, placed):
            if not placed.script:
                return use(Given())
            _log.info("Running the folder's copy of %s as far as its study.", placed.script)
            return rerun.with_study(manifest, placed, root, with_plan, lambda _: None)
