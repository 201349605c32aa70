"""All use of netCDF files. The library behind them crashes if two threads enter it at once."""

import contextlib
import threading
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

import xarray as xr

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
