"""Find out before any computing whether netCDF can hold a study's names and labels."""

import tempfile
import warnings
from pathlib import Path
from typing import Any

import xarray as xr

from mcsim.model import SettingError
from mcsim.model.layout import GRID_PREFIX
from mcsim.store import cube, netcdf
from mcsim.store.manifest import Manifest
from mcsim.store.rows import RowStore


def check_storable(manifest: Manifest, rows: RowStore | None = None) -> None:
    """Refuse what would not come back from a file as it went in."""
    labels, attributes = cube.coordinates(manifest, rows), manifest.attributes
    # If not even an empty file can be written, the labels are not at fault.
    if _survives(labels, attributes) or not _survives({}, {}):
        return
    for dimension, values in labels.items():
        if not _survives({dimension: [0]}, {}):
            raise SettingError(
                f"{dimension.removeprefix(GRID_PREFIX)!r} cannot name a dimension in a netCDF "
                "file. Rename it: keep it short, and avoid slashes, control characters, combining "
                "accents, punctuation at the start and spaces at the ends."
            )
        if lost := [each for each in values if not _survives({dimension: [each]}, {})]:
            raise SettingError(
                f"The label {lost[0]!r} of {dimension} cannot be stored in a netCDF file. Use "
                "plain text, or a number that fits in 64 bits."
            )
        if not _survives({dimension: values}, {}):
            raise SettingError(f"The labels of {dimension} cannot be stored together. Use text.")
    if lost := [name for name, value in attributes.items() if not _survives({}, {name: value})]:
        raise SettingError(f"The study's {lost[0]} has characters that a netCDF file cannot hold.")


def _survives(labels: dict[str, list[Any]], attributes: dict[str, Any]) -> bool:
    try:
        with (
            tempfile.TemporaryDirectory(ignore_cleanup_errors=True) as folder,
            warnings.catch_warnings(action="ignore"),
        ):
            path = Path(folder, "labels.nc")
            netcdf.write(path, xr.Dataset(coords=labels, attrs=attributes))
            with netcdf.opened(path) as stored:
                stored.load()
    except (OSError, ValueError, TypeError, OverflowError, RuntimeError, AttributeError):
        return False
    return stored.attrs == attributes and labels == {
        name: stored[name].values.tolist() for name in stored.coords
    }
