"""Read a run folder's draws, or summarise them cell by cell where they do not fit in memory."""

import math
import os
import warnings
from collections.abc import Mapping
from typing import Any

import xarray as xr

from mcsim._memory import shortage
from mcsim.analysis.labels import selected, setting_of
from mcsim.analysis.summary import summarize
from mcsim.model import FolderError
from mcsim.model.dimensions.joint import coordinates_of, labels_along
from mcsim.store import cube
from mcsim.store.folder import Extent, RunFolder
from mcsim.store.manifest import Labels


def load(
    folder: str | os.PathLike[str],
    *,
    cell: Mapping[str, Any] | None = None,
    revision: int | None = None,
) -> xr.Dataset:
    """The draws of a run folder. An unfinished run gives what it has, with a warning.

    Args:
        folder: The `out` of a run.
        cell: Read only these labels of swept dimensions, as in `{"n": 1000}`.
        revision: An earlier study of the folder, by its number in `mcsim history`. By default, the
            study that was run last.
    """
    source = RunFolder(folder).revision(revision)
    extent = source.extent()
    grid = xr.Dataset(coords=coordinates_of(extent.axes, extent.joint))
    chosen = selected(grid, cell)
    named = [grid[setting_of(key, grid)].dims[0] for key in cell or ()]
    at = {str(name): chosen[name].values.tolist() for name in named}
    sizes = _sizes_at(extent, at)
    # Unpacking a file takes a copy of a variable.
    needed = sum(sizes) + max(sizes) if extent.is_assembled else cube.peak_bytes(sizes)
    if short := shortage(needed * extent.replications):
        advice = "`mcsim report` shows a finished run's summary without them."
        if extent.axes:
            advice = (
                "`mcsim report` summarises them cell by cell, and mcsim.load(folder, cell={...}) "
                f"reads some labels of {', '.join(labels_along(grid, *extent.axes))}."
            )
        raise FolderError(f"The draws in {folder} need {short}. {advice}")
    draws = source.draws(at)
    if not draws.attrs.get("finished", 1):
        warnings.warn(
            f"The run in {folder} is unfinished. To complete it, run the same study again, "
            "without overwrite or recompute.",
            stacklevel=2,
        )
    return draws


def _sizes_at(extent: Extent, at: Labels) -> list[int]:
    share = math.prod(len(labels) / len(extent.axes[name]) for name, labels in at.items())
    return [math.ceil(size * share) for size in extent.sizes]


def fits_in_memory(folder: RunFolder) -> bool:
    """Whether all its draws can be read and summarised at once."""
    extent = folder.extent()
    return not shortage(cube.peak_bytes(extent.sizes) * extent.replications)


def summarize_by_cell(folder: RunFolder, settings: Mapping[str, Any]) -> xr.Dataset:
    """What `summarize` gives, from as many cells at a time as fit."""
    extent, manifest = folder.extent(), None if folder.has_only_draws() else folder.manifest()
    compared = [settings.get(name) for name in ("reference", "size_adjusted_at")]
    keys = [key for each in compared if isinstance(each, Mapping) for key in each]
    grid = xr.Dataset(coords=coordinates_of(extent.axes, extent.joint))
    grid = grid.assign_coords(estimator=[], parameter=[])
    together = {grid[setting_of(key, grid)].dims[0] for key in keys}

    def summary_at(at: Labels) -> xr.Dataset:
        if not (short := shortage(cube.peak_bytes(_sizes_at(extent, at)) * extent.replications)):
            return summarize(folder.draws(at, manifest), **settings)
        for name, labels in {**extent.axes, **at}.items():
            if len(labels) > 1 and name not in together:
                halves = labels[: len(labels) // 2], labels[len(labels) // 2 :]
                return _joined([summary_at({**at, name: half}) for half in halves], name)
        raise FolderError(f"Even one cell of {folder.path} needs {short}.")

    return summary_at({})


def _joined(parts: list[xr.Dataset], name: str) -> xr.Dataset:
    zeros = {key: 0 for part in parts for key, each in part.items() if each.dtype.kind in "iub"}
    along = f"setting_{name}" if f"setting_{name}" in parts[0].dims else name
    whole = xr.concat(
        parts, along, data_vars="all", coords="minimal", join="outer", fill_value=zeros
    )
    return whole.assign_attrs(finished=min(part.attrs["finished"] for part in parts))
