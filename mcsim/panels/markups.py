"""De Loecker and Warzynski (2012): a flexible input's elasticity over its share of revenue."""

import numpy as np

from mcsim.engine.single import SingleFit
from mcsim.model import DataError, Panel
from mcsim.model.errors import unknown
from mcsim.panels.roles import Roles


def flexible_input(roles: Roles, named: str | None) -> str:
    """The input whose share is given: the one that is named, or is the proxy, or alone is free."""
    if named is not None:
        if named not in roles.free:
            raise DataError(unknown("free input", named, roles.free))
        return named
    found = [name for name in roles.free if name in roles.proxy] or roles.free
    if len(found) != 1:
        raise DataError(f"Say whose share {roles.share!r} is, with --share-of and a free input.")
    return found[0]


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
