"""What to know of a fit on real data before trusting its numbers."""

import math
import re
from collections.abc import Iterator, Mapping, Sequence

import numpy as np

from mcsim.engine.single import SingleFit
from mcsim.model import AnyEstimator, CrossSection, Panel, Status
from mcsim.model.flags import FLAGS
from mcsim.model.layout import GRID_PREFIX
from mcsim.model.real_data import advice_of
from mcsim.panels.checks.failures import FEW_MARKETS, why_failed

_FEW_CLUSTERS = 30
_QUANTILE = re.compile(r"^(alpha_\d+)_q[\d.]+$")
_COMMON_SUPPORT = 0.25  # the share of an input's variance that its control function must leave


def cautions(
    method: AnyEstimator, single: SingleFit, data: Panel | CrossSection, columns: dict[str, str]
) -> Iterator[str]:
    """The warnings of a fit. `columns` has the column of each parameter that has one."""
    found, advice = single.named("diagnostics"), advice_of(method)
    yield from advice._cautions_of_data(data)
    if neither := found.get("in_neither_group"):
        group = getattr(method, "group", None) or next(iter(data.controls))
        yield f"The group, {group}, is neither 0 nor 1 in {neither:,.0f} rows, which are left out."
    if single.status != Status.OK:
        yield why_failed(method, single, data)
        return
    yield from flagged(method, found)
    if found.get("flat_criterion"):
        yield (
            "The criterion is flat or has another low minimum, so a standard error is too small. "
            "Read the intervals."
        )
    yield from _implausible(single, data, columns)
    if isinstance(data, Panel):
        yield from _of_clusters(single, data)
    elif "clusters" in found and data.output.shape[1] > 1:
        yield from _of_markets(found, np.isfinite(data.output).sum(axis=1))
    yield from advice._cautions_of_fit(data, found)
    yield from _cut_off(advice._range_searched(), single, columns)
    if found.get("solutions", 1) > 1:
        yield _rivals(found, columns)
    yield from _of_errors(single, found)
    if isinstance(data, Panel):
        yield from _of_technology(single, data, found)
    if "rejected" in single.variables:
        yield from _set_warnings(single, columns)


def _of_errors(single: SingleFit, found: Mapping[str, float]) -> Iterator[str]:
    if any(map(math.isnan, single.named("std_error").values())):
        cause = "they could not be computed"
        if found.get("roots") == 0:
            cause = "the moments have no exact root"
        elif found.get("on_boundary") or found.get("weak_instruments"):
            cause = "they would not hold, for the reason in an earlier warning"
        elif "unattained_rows" in found and "failed_resamples" not in found:
            cause = "those of the counterfactuals need a bootstrap, such as bootstrap=200"
        yield f"Some standard errors are missing: {cause}."
    if failed := found.get("failed_resamples"):
        yield f"{failed:.0f} resamples failed and are left out of the standard errors."


def _of_technology(single: SingleFit, data: Panel, found: Mapping[str, float]) -> Iterator[str]:
    """Warnings about a production function in which productivity is not additive."""
    if (
        irregular := np.count_nonzero(np.asarray(data.mask))
        - found.get("admissible_rows", math.inf)
    ) > 0:
        yield (
            f"In {irregular:,.0f} rows a fitted elasticity, f_u or sigma is not positive. "
            "The averages of sigma and technical_bias leave such rows out."
        )
    if "mrts_p10" in single.named("estimate") and len(data.state) != 1:
        first, last = data.free | data.state
        yield f"capital_intensity and mrts take {last} for capital and {first} for labour."
    if unattained := found.get("unattained_rows"):
        yield (
            f"At the mean or median inputs, no output has the productivity of {unattained:,.0f} "
            "rows. The counterfactuals leave them out."
        )
    if (free := found.get("free_variance", 1)) < _COMMON_SUPPORT:
        yield (
            f"The lags explain {1 - free:.0%} of an input's variance, so common support fails and "
            "productivity_rank is an extrapolation. The elasticities do not need that support."
        )
    if found.get("monotone_share", 1) < 1:
        yield (
            f"The fitted output falls with productivity in "
            f"{1 - found['monotone_share']:.2%} of the rows."
        )


def _implausible(
    single: SingleFit, data: Panel | CrossSection, columns: Mapping[str, str]
) -> Iterator[str]:
    inputs = [*data.free, *data.state] if isinstance(data, Panel) else list(data.inputs)
    estimate, found = single.named("estimate"), single.named("diagnostics")
    outside = [
        f"{columns[name]} ({value:.3g})"
        for name, value in estimate.items()
        if columns.get(_QUANTILE.sub(r"\1", name)) in inputs and not 0 <= value <= 1
    ]
    if outside or not found.get("admissible", 1):
        which = f": {', '.join(outside)}" if outside else ""
        yield f"An elasticity is outside the range from 0 to 1{which}."
    if short := [n for n, x in estimate.items() if estimate.get(f"square_{n}", math.inf) < x**2]:
        yield (
            f"The second moments imply a negative variance of {', '.join(short)}. They are too "
            "noisy here to tell how firms differ."
        )


def _of_clusters(single: SingleFit, panel: Panel) -> Iterator[str]:
    if panel.clusters is None:
        return
    sizes = np.bincount(panel.clusters, np.asarray(panel.mask).sum(axis=1))
    if (effective := sizes.sum() ** 2 / (sizes**2).sum()) < _FEW_CLUSTERS:
        yield f"There are in effect only {effective:.0f} clusters, so errors may be too small."
    if "j" in single.named("p_value"):
        yield "The J test takes the firms as independent, so it is left out."


def _set_warnings(single: SingleFit, columns: dict[str, str]) -> Iterator[str]:
    labels, rejected = single.variables["rejected"]
    if rejected.all():
        yield (
            "Every point of the grid is rejected: the model does "
            "not hold, or the set lies off the grid."
        )
    grid = {name.removeprefix(GRID_PREFIX): points for name, points in labels.items()}
    lower, upper = single.named("lower"), single.named("upper")
    if open_ended := [
        columns.get(n, n)
        for n, points in grid.items()
        if lower[n] == min(points) or upper[n] == max(points)
    ]:
        yield (
            f"The set reaches the edge of the grid for {', '.join(open_ended)}; "
            f"a limit there is the grid's, not a bound."
        )


def _of_markets(found: Mapping[str, float], sizes: np.ndarray) -> Iterator[str]:
    effective = sizes.sum() ** 2 / (sizes**2).sum()
    if found["clusters"] == found.get("observations"):
        yield (
            f"The errors are not clustered by the {len(sizes):,} markets, and are too small if a "
            "market's firms share a shock."
        )
    elif effective < FEW_MARKETS:
        yield (
            f"The markets count for only {effective:.1f} of equal size, so the clustered errors "
            "may be far too small."
        )


def _cut_off(edges: Sequence[float], single: SingleFit, columns: dict[str, str]) -> Iterator[str]:
    limits = [*single.named("lower").items(), *single.named("upper").items()]
    if names := dict.fromkeys(columns[n] for n, limit in limits if limit in edges and n in columns):
        yield f"The interval of {', '.join(names)} ends at the edge of the range searched."


def flagged(method: AnyEstimator, found: Mapping[str, float]) -> Iterator[str]:
    """A warning for each flag that the fit has raised."""
    for flag in (flag for flag in FLAGS if found.get(flag)):
        text = f"{FLAGS[flag][0].upper()}{FLAGS[flag][1:]}."
        if flag == "weak_instruments" and "instrument_strength" in found:
            text += f" That F is {found['instrument_strength']:.2g}: identification is weak."
        if flag == "too_many_instruments" and {"instruments", "firms"} <= found.keys():
            text += f" There are {found['instruments']:,.0f} for {found['firms']:,.0f} firms."
        yield f"{text} {advice_of(method)._remedy_for_flags()}".rstrip()


def _rivals(found: Mapping[str, float], columns: Mapping[str, str]) -> str:
    rivals: dict[str, list[str]] = {}
    for key, value in found.items():
        if (match := re.fullmatch(r"alternative_(\d+_)?(.+)", key)) and not math.isnan(value):
            shown = f"{value:.3g}" if match[2] == "statistic" else f"{value:.4f}"
            rivals.setdefault(match[1], []).append(f"{columns.get(match[2], match[2])} = {shown}")
    roots = f", {found['roots']:.0f} of them exact" if "roots" in found else ""
    listed = "; then ".join(", ".join(each) for each in rivals.values())
    own = f" The estimate's statistic is {found['statistic']:.3g}." if "statistic" in found else ""
    others = f" The runner-up is {listed}.{own}" if listed else ""
    return f"The search found {found['solutions']:.0f} solutions{roots}.{others}"
