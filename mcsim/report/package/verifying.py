"""Check that a package's code gives its draws, and that those give its summary and tables."""

import tempfile
import warnings
import zipfile
import zlib
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np
import xarray as xr

from mcsim.analysis.frames import tidy
from mcsim.model import FolderError, McsimError
from mcsim.report.escaping import frame_as_csv
from mcsim.report.package import contents, exhibits
from mcsim.report.package.contents import CODE, HASHES, RESULTS
from mcsim.report.runs import Run
from mcsim.store.folder import RunFolder
from mcsim.store.manifest import Manifest
from mcsim.store.netcdf import read_cube
from mcsim.study.handover import rerun
from mcsim.study.handover.recomputing import recompute
from mcsim.study.plan import Plan, plan_of_study


class Check(NamedTuple):
    """What was compared, and what differs."""

    subject: str
    differences: list[str]


def verify(
    package: Path, count: int | None, run_command: Callable[[Sequence[str]], object]
) -> Iterator[Check]:
    """The checks as they are made. The code runs on a copy, and `count` is as in `recompute`."""
    with tempfile.TemporaryDirectory(ignore_cleanup_errors=True) as temporary:
        root = Path(temporary).resolve()
        _unpack(package, root)
        listed, found = contents.read_hashes(root), contents.hashes_of(root)
        # Authors complete the README, and may add a licence beside it.
        names = [name for name in listed | found if name != "README.md"]
        names = [name for name in names if name in listed or "/" in name]
        changed = [name for name in names if listed.get(name) != found.get(name)]
        yield Check(
            f"{len(names)} files with their hashes", [f"{x} is new or has changed" for x in changed]
        )
        folder = RunFolder(root / RESULTS)
        manifest = folder.manifest()
        if not folder.holds_draws_of(manifest):
            raise FolderError(f"{RESULTS}/draws.nc is damaged, or is not that of this study.")
        run, stored = Run.load(folder.path), read_cube(folder.summary_file)
        yield Check("the summary with the draws", list(_in_summary(stored, run.summary)))
        tables = [*_in_tables(root, run, stored), *exhibits.differences(root, run_command)]
        yield Check("the tables with the summary", tables)
        fits, differences = _recomputed(root / CODE, manifest, folder.draws(), count, run_command)
        total = sum(map(len, manifest.wanted().values()))
        yield Check(f"{fits:,} of {total:,} fits, computed again, with the draws", differences)


def _unpack(package: Path, root: Path) -> None:
    if package.is_dir() and (package / HASHES).is_file():
        # Not all of it, since a replicator's environment and runs may be in there too.
        parts = "tables", "figures", exhibits.PAPER, RESULTS
        shown = (x for part in parts for x in (package / part).glob("*"))
        names = [
            HASHES,
            *contents.read_hashes(package),
            *(x.relative_to(package).as_posix() for x in shown),
        ]
        for name in (each for each in names if rerun.inside(package, each).is_file()):
            rerun.write_files(root, {name: package / name})
    elif not package.is_dir():
        try:
            with zipfile.ZipFile(package) as archive:
                archive.extractall(root)
        except (zipfile.BadZipFile, zlib.error) as error:
            raise McsimError(f"{package} is not a zip file, or is damaged.") from error
    if not (root / HASHES).is_file():
        raise McsimError(f"{package} is not a package of `mcsim pack`: it has no {HASHES}.")


def _in_summary(stored: xr.Dataset, again: xr.Dataset) -> Iterator[str]:
    for name, values in stored.items():
        if name not in again or again[name].shape != values.shape:
            yield f"{name} cannot be made from the draws"
        elif not np.allclose(values, again[name], 1e-7, _rounding(values), equal_nan=True):
            yield f"{name} is not what the draws give"


def _rounding(values: xr.DataArray) -> float:
    return 1e-12 * float(
        np.max(abs(values.values * 1.0), initial=0, where=np.isfinite(values.values))
    )


def _in_tables(root: Path, run: Run, summary: xr.Dataset) -> Iterator[str]:
    run = Run(run.path, summary, None, run.comparison)
    texts = {stem + x: y for stem, _, own in contents.tables_of(run) for x, y in own.items()}
    texts[f"{RESULTS}/summary.csv"] = frame_as_csv(tidy(summary))
    for name, text in texts.items():
        if not (root / name).is_file() or (root / name).read_bytes() != text.encode():
            yield f"{name} is not what the summary gives"


def _recomputed(
    code: Path,
    manifest: Manifest,
    draws: xr.Dataset,
    count: int | None,
    run_command: Callable[[Sequence[str]], object],
) -> tuple[int, list[str]]:
    def compare(plan: Plan) -> tuple[int, list[str]]:
        old, new = ([x for cell in m.cells for x in cell.series] for m in (manifest, plan.manifest))
        fits, found = recompute(plan, dict(zip(old, new, strict=True)), manifest, draws, count)
        was, now = (each.attributes["replications"] for each in (manifest, plan.manifest))
        if record.command and was != now:
            found.append(f"the source asks for {now:,} replications, and the results for {was:,}")
        return fits, found

    record = manifest.runs[-1]
    with rerun.set_up_in(code, record), warnings.catch_warnings(action="ignore"):
        if record.command:
            return rerun.with_study(manifest, record, code, compare, run_command)
        return compare(plan_of_study(manifest))
