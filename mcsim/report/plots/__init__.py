"""Plots as matplotlib figures.

Each of a study takes `select` and `rename`, as `table` does.
"""

from mcsim.report.plots.boxes import contours, curve, winner
from mcsim.report.plots.distributions import density, fitted, zipper
from mcsim.report.plots.figures import save
from mcsim.report.plots.fits import markups, productivity, technical_bias
from mcsim.report.plots.measures import heatmap, measure, nested_loop
from mcsim.report.plots.paths import path
from mcsim.report.plots.surfaces import confidence_set, power

__all__ = [
    "confidence_set",
    "contours",
    "curve",
    "density",
    "fitted",
    "heatmap",
    "markups",
    "measure",
    "nested_loop",
    "path",
    "power",
    "productivity",
    "save",
    "technical_bias",
    "winner",
    "zipper",
]
