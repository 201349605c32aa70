"""De Loecker and Warzynski (2012): a flexible input's elasticity over its share of revenue."""

import re
from collections.abc import Iterable

import numpy as np

from mcsim.engine.single import SingleFit
from mcsim.model import DataError, Panel
from mcsim.model.data import flexible_input
from mcsim.panels.roles import Roles

_PLAIN_WORDS = {"s", "sh", "share", "lnshare", "logshare", "cost", "of", "rev", "revenue"}


def input_of_share(
    roles: Roles, named: str | None, columns: Iterable[object], is_modelled: bool
) -> str:
    """The free input whose share is given, if the user or the names of the `columns` tell.

    Args:
        is_modelled: The estimator takes a lone free input for the one whose share it has.
    """
    advice = (
        f"It is not certain whose share {roles.share!r} is. Name the input with --share-of. It "
        f"must be under --free, which has {', '.join(roles.free) or 'none'}."
    )
    if named is not None:
        return flexible_input(roles.free, roles.proxy, named, advice)
    others = {str(name) for name in columns if _words(name) != _words(roles.share)}
    others -= {name for name in others if _words(name) == _words(roles.output)}
    mentioned = {_words(name) for name in others if _words(name) in _words(roles.share)}
    if mentioned:  # as l is in share_l
        found = [name for name in roles.free if mentioned == {_words(name)}]
    else:
        # With a name such as share_energy, or a proxy that is no input, it may be another's.
        is_unnamed = set(_words(roles.share).split()) <= _PLAIN_WORDS and not roles.proxy
        found = [name for name in roles.free if name in roles.proxy]
        if not found and (is_unnamed or is_modelled):
            found = list(roles.free)
    if len(found) != 1:
        raise DataError(advice)
    return found[0]


def _words(name: object) -> str:
    """Those of a name, each between spaces, and without any that stands for a log."""
    words = re.findall(r"[^\W_]+", str(name).casefold())
    return f" {' '.join(word for word in words if word not in ('log', 'ln'))} "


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
