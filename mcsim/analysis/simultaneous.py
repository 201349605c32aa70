"""How often the intervals along a path all hold their true values at once."""

from collections.abc import Mapping

import numpy as np
import xarray as xr

from mcsim.analysis import statistics as stats
from mcsim.analysis.measures import ValidDraws
from mcsim.model.dimensions.paths import axis_coordinates, paths_along
from mcsim.model.layout import ASKED

_NAME = "simultaneous_coverage"


def simultaneous_coverage(
    draws: xr.Dataset, inputs: Mapping[str, xr.DataArray], levels: xr.DataArray
) -> dict[str, xr.DataArray]:
    """The measure with its `_mcse` and `_count`, by `path`. `inputs` make `ValidDraws`."""
    along = {axis: paths_along(draws, axis) for axis in axis_coordinates(draws)}
    paths = {path: points for own in along.values() for path, points in own.items()}
    if not paths or "parameter" not in draws.dims:
        return {}
    whole = draws["estimate"].transpose(..., "parameter", "replication")
    views = {name: each.variable.set_dims(whole.sizes).values for name, each in inputs.items()}
    results = np.empty((3, *whole.shape[:-2], len(paths), levels.size))
    for fit in np.ndindex(whole.shape[:-2]):
        for at, points in enumerate(paths.values()):
            block = ValidDraws.of({name: view[fit][points] for name, view in views.items()})
            measured = [_of_path(block, level) for level in np.ravel(levels)]
            results[:, *fit, at] = np.transpose(measured)
    coords = draws.drop_dims(draws.sizes.keys() - set(whole.dims[:-2])).coords
    coords = coords.assign(levels.coords).assign(path=("path", list(paths), {ASKED: "along"}))
    coords["path_axis"] = "path", [axis for axis, own in along.items() for _ in own]
    dimensions = *whole.dims[:-2], "path", *levels.dims
    value, error, count = (
        xr.DataArray(each.reshape(*each.shape[:-1], *levels.shape), coords, dimensions)
        for each in results
    )
    value.attrs = {"count": f"{_NAME}_count"}
    return {_NAME: value, f"{_NAME}_mcse": error, f"{_NAME}_count": count.astype(int)}


def _of_path(block: ValidDraws, level: float) -> tuple[np.ndarray, ...]:
    """Over the points that ever have an interval and a truth, and the fits that have them all."""
    inside = block.covers(*block.limits(level))
    inside = inside[stats.count(inside) > 0]
    everywhere = inside.min(axis=0) if len(inside) else np.full(1, np.nan)
    return *stats.share(everywhere), stats.count(everywhere)
