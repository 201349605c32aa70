"""Monte Carlo studies for econometricians, in JAX or in any Python.

The public API is what `__init__.pyi` lists, and the `__all__` of the packages among that.
"""

import importlib
from typing import Any

import lazy_loader

from mcsim import _runtime

# Names load on first use, so that `mcsim --help` and `mcsim list` need neither JAX nor xarray.
_load, __dir__, _names = lazy_loader.attach_stub(__name__, __file__)
__all__ = [n for n in _names if n not in ("designs", "estimators", "numerics", "report", "scorers")]

_runtime.spare_addresses()
_runtime.do_without_flock()
_runtime.turn_float64_on()


def __getattr__(name: str) -> Any:
    if name == "__version__":
        return importlib.import_module("importlib.metadata").version("mcsim")
    return _load(name)
