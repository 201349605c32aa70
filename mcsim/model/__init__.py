"""The interfaces between designs, estimators and the engine."""

from mcsim.model.components import Design, Estimator, Scorer
from mcsim.model.data import CrossSection, Panel, require
from mcsim.model.errors import DataError, FolderError, McsimError, SettingError, TraceError
from mcsim.model.results import ConfidenceSet, Estimate, Sample
from mcsim.model.status import Status

__all__ = [
    "ConfidenceSet",
    "CrossSection",
    "DataError",
    "Design",
    "Estimate",
    "Estimator",
    "FolderError",
    "McsimError",
    "Panel",
    "Sample",
    "Scorer",
    "SettingError",
    "Status",
    "TraceError",
    "require",
]
