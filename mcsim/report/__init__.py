"""Tables, plots and reports from a cube. The plots are in `mcsim.report.plots`."""

import importlib
from typing import Any

from mcsim.report.tables.formats import Table
from mcsim.report.tables.performance import table
from mcsim.report.wording import Math

__all__ = ["Math", "Table", "plots", "table"]


def __getattr__(name: str) -> Any:
    if name == "plots":  # matplotlib loads only when it is needed
        return importlib.import_module("mcsim.report.plots")
    raise AttributeError(f"module 'mcsim.report' has no attribute {name!r}")
