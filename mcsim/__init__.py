"""Monte Carlo studies for econometricians, compiled with JAX."""

import importlib
from typing import TYPE_CHECKING, Any

from mcsim import _runtime  # noqa: F401  (sets JAX up before anything uses it)
from mcsim.model import (
    ConfidenceSet,
    CrossSection,
    DataError,
    Design,
    Estimate,
    Estimator,
    FolderError,
    McsimError,
    Panel,
    Sample,
    Scorer,
    SettingError,
    Status,
    TraceError,
)

if TYPE_CHECKING:
    from mcsim.analysis.summary import failures, summarize
    from mcsim.store.folder import load
    from mcsim.study.api import run
    from mcsim.study.options import Precision

# These pull in xarray, pandas or matplotlib, which the command line often has no use for.
_LAZY = {
    "Precision": "mcsim.study.options",
    "failures": "mcsim.analysis.summary",
    "load": "mcsim.store.folder",
    "run": "mcsim.study.api",
    "summarize": "mcsim.analysis.summary",
}


def __getattr__(name: str) -> Any:
    if name in _LAZY:
        return getattr(importlib.import_module(_LAZY[name]), name)
    if name in ("designs", "estimators", "scorers", "numerics"):
        return importlib.import_module(f"mcsim.{name}")
    raise AttributeError(f"module 'mcsim' has no attribute {name!r}")
