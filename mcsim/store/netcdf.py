"""All use of netCDF files. The library behind them crashes if two threads enter it at once."""

import contextlib
import threading
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

import xarray as xr

from mcsim.model import FolderError
from mcsim.model.dimensions.joint import as_plain, indexed
from mcsim.store.files import write_atomically

_COMPRESSED = ("truth", "status", "rejected", "covered", "df")
# xarray's own lock covers the values of a file, but not its opening, names and attributes.
_lock = threading.RLock()


def write(path: Path, cube: xr.Dataset, encoding: Mapping[Any, Any] | None = None) -> None:
    """Write a file."""
    with _lock:
        cube.to_netcdf(path, engine="netcdf4", encoding=encoding)


@contextlib.contextmanager
def opened(path: Path, **options: Any) -> Iterator[xr.Dataset]:
    """A file whose values are read when they are asked for."""
    with _lock, xr.open_dataset(path, engine="netcdf4", **options) as cube:
        yield cube


def write_cube(path: Path, cube: xr.Dataset) -> None:
    """Write netCDF atomically."""
    # A stale encoding would cut labels to the length of those that were loaded.
    cube = as_plain(cube).drop_encoding()
    encoding = {
        name: {"zlib": True, "complevel": 1}
        for name, variable in cube.data_vars.items()
        if variable.size > 1000 and (name in _COMPRESSED or "replication" not in variable.dims)
    }
    write_atomically(path, lambda to: write(to, cube, encoding))


@contextlib.contextmanager
def opened_cube(path: Path) -> Iterator[xr.Dataset]:
    """A netCDF file whose values are not read yet."""
    try:
        with opened(path) as cube:
            yield indexed(cube)
    except (OSError, RuntimeError, ValueError, KeyError) as error:
        raise FolderError(f"Cannot read {path}: {error}") from error


def read_cube(path: Path, at: Mapping[str, list[Any]] | None = None) -> xr.Dataset:
    """Read netCDF into memory, or only its part at some labels, and close the file."""
    with opened_cube(path) as cube:
        return cube.sel(at or {}).load().drop_encoding()
