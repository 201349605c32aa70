"""De Loecker and Warzynski (2012): a flexible input's elasticity over its share of revenue."""

import numpy as np

from mcsim.engine.single import SingleFit
from mcsim.model import Panel


def markups(single: SingleFit, panel: Panel, name: str) -> dict[str, np.ndarray]:
    """By firm and period; or nothing, if the fit has no elasticity of that input.

    The firm chose the input before the noise in output, so its planned share is net of that noise.
    """
    candidates = (f"f_{name}", f"lar_beta_{name}")
    by_row = next((single.fitted[each] for each in candidates if each in single.fitted), None)
    elasticity = single.named("estimate").get(f"beta_{name}") if by_row is None else by_row
    if elasticity is None:
        return {}
    share = np.asarray(panel.share)
    with np.errstate(over="ignore"):
        plain = elasticity * np.exp(-np.where(np.isfinite(share), share, np.nan))
    if "noise" not in single.fitted:
        return {"markup": plain}
    return {"markup": plain * np.exp(-single.fitted["noise"]), "markup_uncorrected": plain}
