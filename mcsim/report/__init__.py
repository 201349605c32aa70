"""Tables, plots and reports from a cube. The plots are in `mcsim.report.plots`."""

import lazy_loader

# xarray and matplotlib load only when they are needed.
__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
