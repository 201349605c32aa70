"""Monte Carlo studies for econometricians, compiled with JAX or in any Python.

The public API is this module and `mcsim.designs`, `mcsim.estimators`, `mcsim.scorers`,
`mcsim.numerics` and `mcsim.report`, as far as their `__all__` goes.
"""

import importlib
from typing import TYPE_CHECKING, Any

from mcsim import _runtime

if TYPE_CHECKING:
    from mcsim.analysis.frames import tidy
    from mcsim.analysis.outcomes import failures
    from mcsim.analysis.power import size_adjusted_power
    from mcsim.analysis.summary import summarize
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
        PythonDesign,
        PythonEstimator,
        Sample,
        Scorer,
        SettingError,
        Status,
        TraceError,
    )
    from mcsim.panels.calibration import calibrate
    from mcsim.panels.fitting import fit
    from mcsim.panels.read.reading import read_table
    from mcsim.panels.side_by_side import Fits
    from mcsim.study.api import run
    from mcsim.study.loading import load
    from mcsim.study.options import Precision
    from mcsim.study.population import identified_set
    from mcsim.study.replays import replay
    from mcsim.study.search.solving import Solution, solve

__all__ = [
    "ConfidenceSet",
    "CrossSection",
    "DataError",
    "Design",
    "Estimate",
    "Estimator",
    "Fits",
    "FolderError",
    "McsimError",
    "Panel",
    "Precision",
    "PythonDesign",
    "PythonEstimator",
    "Sample",
    "Scorer",
    "SettingError",
    "Solution",
    "Status",
    "TraceError",
    "calibrate",
    "failures",
    "fit",
    "identified_set",
    "load",
    "read_table",
    "replay",
    "run",
    "size_adjusted_power",
    "solve",
    "summarize",
    "tidy",
]

# Names load on first use, so that `mcsim --help` and `mcsim list` need neither JAX nor xarray.
_HOMES = {
    "Fits": "panels.side_by_side",
    "Precision": "study.options",
    "Solution": "study.search.solving",
    "calibrate": "panels.calibration",
    "failures": "analysis.outcomes",
    "fit": "panels.fitting",
    "identified_set": "study.population",
    "load": "study.loading",
    "read_table": "panels.read.reading",
    "replay": "study.replays",
    "run": "study.api",
    "size_adjusted_power": "analysis.power",
    "solve": "study.search.solving",
    "summarize": "analysis.summary",
    "tidy": "analysis.frames",
}
_SUBPACKAGES = ("designs", "estimators", "numerics", "report", "scorers")

_runtime.spare_addresses()
_runtime.do_without_flock()
_runtime.turn_float64_on()


def __getattr__(name: str) -> Any:
    if name in __all__:
        home = importlib.import_module(f"mcsim.{_HOMES.get(name, 'model')}")
        return globals().setdefault(name, getattr(home, name))
    if name in _SUBPACKAGES:
        return importlib.import_module(f"mcsim.{name}")
    if name == "__version__":
        return importlib.import_module("importlib.metadata").version("mcsim")
    raise AttributeError(f"module 'mcsim' has no attribute {name!r}")


def __dir__() -> list[str]:
    return [*__all__, *_SUBPACKAGES]
