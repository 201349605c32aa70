"""Figures 3 and 4 of Ackerberg, Hahn and Pan, from a fit on real data."""

from typing import Any

import numpy as np
from matplotlib.figure import Figure
from scipy import special

from mcsim.model import SettingError
from mcsim.model.settings.coercion import Fraction, coerce
from mcsim.report.plots import figures

_PANELS = {
    "mrts_p": "The marginal rate of technical substitution",
    "mrts_rise_p": "Its rise from the 10th percentile",
}


def technical_bias(result: Any, level: float = 0.9) -> Figure:
    """The last input's marginal product over the first's, at median inputs, by productivity.

    Args:
        result: That of `mcsim.fit`, by `sieve_mle` with `counterfactuals=True` and two inputs.
            With a `bootstrap` there are bands.
        level: That of the bands, which hold point by point.
    """
    level = coerce("level", level, Fraction)
    if "mrts_p10" not in getattr(result, "estimate", ()):
        raise SettingError(
            "This plot needs a fit by sieve_mle with counterfactuals=true, to two inputs."
        )
    figure, panels = figures.grid(list(_PANELS.values()), size=(4.2, 3.0))
    percentiles, color = np.arange(10, 100, 10), figures.COLORS[0]
    for panel, prefix in zip(panels, _PANELS, strict=True):
        value, error = (
            np.array([each.get(f"{prefix}{at}", 0.0) for at in percentiles])
            for each in (result.estimate, result.std_error)
        )
        half = special.ndtri((1 + level) / 2) * error
        panel.plot(percentiles, value, color=color)
        panel.fill_between(percentiles, value - half, value + half, color=color, alpha=0.18, lw=0)
        panel.set(xlabel="percentile of productivity")
    panels[1].axhline(0, color="0.5", linewidth=0.8, zorder=0)
    banded = np.isfinite(result.std_error["mrts_p10"])
    note = f"Bands are {100 * level:g}% intervals from bootstrap errors."
    return figures.finish(
        figure, None, note if banded else "There are no bands without a bootstrap."
    )
