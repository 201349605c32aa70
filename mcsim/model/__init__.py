"""The interfaces between designs, estimators and the engine."""

import importlib
from typing import TYPE_CHECKING, Any

from mcsim.model.errors import DataError, FolderError, McsimError, SettingError, TraceError
from mcsim.model.python_components import PythonDesign, PythonEstimator
from mcsim.model.results import ConfidenceSet, Estimate
from mcsim.model.status import Status

if TYPE_CHECKING:
    from mcsim.model.components import AnyDesign, AnyEstimator, Design, Estimator, Scorer
    from mcsim.model.data import CrossSection, Panel, Sample, require

__all__ = [
    "AnyDesign",
    "AnyEstimator",
    "ConfidenceSet",
    "CrossSection",
    "DataError",
    "Design",
    "Estimate",
    "Estimator",
    "FolderError",
    "McsimError",
    "Panel",
    "PythonDesign",
    "PythonEstimator",
    "Sample",
    "Scorer",
    "SettingError",
    "Status",
    "TraceError",
    "require",
]


def __getattr__(name: str) -> Any:
    """The rest needs JAX, which the workers of a Python study do without."""
    if name not in __all__:
        raise AttributeError(f"module 'mcsim.model' has no attribute {name!r}")
    home = "data" if name in ("CrossSection", "Panel", "Sample", "require") else "components"
    return globals().setdefault(name, getattr(importlib.import_module(f"mcsim.model.{home}"), name))
