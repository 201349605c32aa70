"""Turn an `Estimate` into one row of numbers, and check what the user's code returned.

`xp` is `jax.numpy` in a trace, and NumPy for a Python estimator.
"""

import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from mcsim.engine.checks.user_errors import notice
from mcsim.engine.naming import Array, limits, one_number, scalars
from mcsim.model import ConfidenceSet, Estimate, Status, TraceError
from mcsim.model.dimensions.paths import axes_among, place_of
from mcsim.model.layout import AXES, GRID_PREFIX, KEPT_ON_FAILURE, Layout, stem
from mcsim.model.methods import ONLY

Variables = dict[str, tuple[dict[str, list[Any]], Array]]


def to_row(
    xp: Any, variables: Variables, valid: Any, scores: Mapping[str, Any]
) -> tuple[Layout, Array]:
    """The row of a fit. A fit that failed keeps only its status, truth and diagnostics."""
    variables = variables | _score_variables(xp, scores)
    layout = Layout({name: labels for name, (labels, _) in variables.items()})
    if xp is np and valid and not variables["status"][1]:
        return layout, np.concatenate([values for _, values in variables.values()], axis=None)
    status = xp.where(xp.asarray(valid), variables["status"][1], Status.INVALID_SAMPLE.value)
    variables["status"] = ({}, status)
    parts = [
        values if name in KEPT_ON_FAILURE else xp.where(status == Status.OK, values, xp.nan)
        for name, (_, values) in variables.items()
    ]
    return layout, xp.concatenate([xp.ravel(part).astype(float) for part in parts])


def failed(xp: Any, layout: Layout, row: Array, status: Status) -> Array:
    """The row that a fit would have had with this status."""
    kept = np.zeros(layout.width, bool)
    for name, _, columns in layout.slices():
        kept[columns] = name in KEPT_ON_FAILURE
    return xp.concatenate([xp.array([float(status)]), xp.where(kept, row, xp.nan)[1:]])


def by_method(result: Any) -> dict[str, Estimate]:
    """What a fit has returned, as an estimate for each of its methods."""
    if isinstance(result, Estimate):
        return {ONLY: result}
    estimates = dict(result) if isinstance(result, Mapping) else {}
    if not estimates or not all(isinstance(each, Estimate) for each in estimates.values()):
        raise TraceError(
            f"it must return a mcsim.Estimate, not a {type(result).__name__}"
            + (
                " of other things. For several methods, give each an Estimate."
                if estimates
                else "."
            )
        )
    for name in estimates:
        if not isinstance(name, str) or not name or not name.isprintable():
            raise TraceError(f"it returns a method {name!r}, whose name must be printable text.")
    return estimates


def variables_of(xp: Any, estimate: Estimate, truth: Mapping[str, Any]) -> Variables:
    """Each variable of the draws that this estimate fills, with its labels."""
    value = scalars(xp, "Estimate.value", estimate.value)
    std_error = scalars(xp, "Estimate.std_error", estimate.std_error, estimate.value)
    if spare := std_error.keys() - value.keys():
        raise TraceError(f"it gives a standard error for {min(spare)!r} but no estimate.")
    lower, upper = limits(xp, estimate.interval, estimate.value)
    p_value = scalars(xp, "Estimate.p_value", estimate.p_value)
    statistic = scalars(xp, "Estimate.statistic", estimate.statistic)
    by_parameter = {
        "estimate": value,
        "std_error": std_error,
        "lower": lower,
        "upper": upper,
        "df": _degrees_of_freedom(xp, estimate, value),
        "covered": {},
    }
    # A p-value can be undefined beside a sound estimate, as the J test's is when just identified.
    variables: Variables = {"status": ({}, _status(xp, estimate, value or p_value or statistic))}
    if estimate.confidence_set is not None:
        variables |= _add_set(xp, estimate.confidence_set, truth, by_parameter)
    reported = dict.fromkeys(name for values in by_parameter.values() for name in values)
    by_parameter["truth"] = {name: truth[name] for name in reported if name in truth}
    for variable, values in by_parameter.items():
        variables |= _labelled(xp, variable, "parameter", values)
    variables |= _labelled(xp, "p_value", "test", p_value)
    variables |= _labelled(xp, "test_statistic", "test", statistic)
    if estimate.resampled is not None:
        variables |= _of_resample(xp, estimate, [*value, *statistic])
    if axes := _axes(estimate, list(reported), truth):
        variables |= _labelled(xp, AXES, "axis", dict.fromkeys(axes, xp.zeros(())))
    diagnostics = scalars(xp, "Estimate.diagnostics", estimate.diagnostics)
    return variables | _labelled(xp, "diagnostics", "diagnostic", diagnostics)


def _degrees_of_freedom(xp: Any, estimate: Estimate, value: Mapping[str, Array]) -> dict[str, Any]:
    if estimate.df is None:
        return {}
    if not hasattr(estimate.df, "items"):
        return dict.fromkeys(value, one_number(xp, "Estimate.df", estimate.df))
    df = scalars(xp, "Estimate.df", estimate.df, estimate.value)
    if spare := df.keys() - value.keys():
        raise TraceError(f"it gives degrees of freedom for {min(spare)!r} but no estimate.")
    return df


def _of_resample(xp: Any, estimate: Estimate, known: Sequence[str]) -> Variables:
    """A resample that has failed is NaN, and leaves the fit itself as it is."""
    again = estimate.resampled
    if not isinstance(again, Estimate):
        raise TraceError(f"Estimate.resampled must be an Estimate, not a {type(again).__name__}.")
    variables: Variables = {}
    for variable, dimension, field, like in (
        ("resampled_estimate", "parameter", "value", estimate.value),
        ("resampled_std_error", "parameter", "std_error", estimate.value),
        ("resampled_statistic", "test", "statistic", estimate.statistic),
    ):
        values = scalars(xp, f"Estimate.resampled.{field}", getattr(again, field), like)
        if spare := values.keys() - set(known):
            raise TraceError(f"Estimate.resampled has {min(spare)!r}, which the estimate lacks.")
        is_ok = _status(xp, again, {}) == Status.OK
        kept = {name: xp.where(is_ok & xp.isfinite(x), x, xp.nan) for name, x in values.items()}
        variables |= _labelled(xp, variable, dimension, kept)
    return variables


def _axes(estimate: Estimate, reported: Sequence[str], truth: Mapping[str, Any]) -> list[str]:
    """Each path with its axis. A vector that is matched by position would meet the wrong truths."""
    own, true = axes_among(reported), axes_among(truth)
    if not own and not true:
        return []
    stems = dict.fromkeys(map(stem, reported))
    axes = {path: axis for path, axis in (true | own).items() if path in stems}
    for path, axis in axes.items():
        points = [place_of(x) for x in (reported if path in own else truth) if stem(x) == path]
        if path in own:
            is_plain = path not in true and f"{path}[0]" in truth
        else:
            is_plain = path in estimate.value or path in estimate.interval
        is_shifted = is_plain and points != [*map(str, range(len(points)))]
        if is_shifted or true.get(path, axis) != axis:
            raise TraceError(
                f"only one of the estimate and the truth of {path!r} lies along {axis}. Give both "
                f"as mcsim.along(values, {true.get(path, axis)}=...), so that their points match."
            )
    return [f"{path}:{axis}" for path, axis in axes.items()]


def _status(xp: Any, estimate: Estimate, results: Mapping[str, Array]) -> Array:
    if xp is np and estimate.status is Status.OK and all(map(math.isfinite, results.values())):
        return np.int64(0)
    status = xp.asarray(estimate.status)
    if status.size != 1 or not xp.issubdtype(status.dtype, xp.integer):
        raise TraceError(
            "Estimate.status must be one mcsim.Status, as in mcsim.Status.of(singular=condition)."
        )
    status = status.reshape(())
    # A code of the user's own making is a failure, and must not read as a fit that was not run.
    status = xp.where(
        (status < 0) | (status > Status.INVALID_SAMPLE), Status.NOT_CONVERGED.value, status
    )
    finite = xp.isfinite(xp.array(list(results.values()))).all()
    return xp.where((status == Status.OK) & ~finite, Status.NOT_FINITE.value, status)


def _labelled(xp: Any, variable: str, dimension: str, values: Mapping[str, Array]) -> Variables:
    if not values:
        return {}
    stack = np.array if xp is np else xp.stack
    return {variable: ({dimension: list(values)}, stack(list(values.values())))}


def _score_variables(xp: Any, scores: Mapping[str, Any]) -> Variables:
    if not scores:
        return {}
    table = {name: scalars(xp, f"The scores of {name!r}", row) for name, row in scores.items()}
    names = list(dict.fromkeys(name for row in table.values() for name in row))
    if not names:
        return {}
    values = xp.array([[row.get(name, xp.nan) for name in names] for row in table.values()])
    return {"scores": ({"quantity": list(table), "score": names}, values)}


def _add_set(
    xp: Any,
    region: ConfidenceSet,
    truth: Mapping[str, Any],
    by_parameter: dict[str, dict[str, Array]],
) -> Variables:
    """Add a set's coverage and projections to `by_parameter`, and return its surface."""
    names = list(region.parameters)
    known = all(name in truth for name in names)
    covered = region.accepts(xp.array([truth[name] for name in names])) if known else xp.nan
    if known and xp.issubdtype(xp.asarray(covered).dtype, xp.floating):
        advice = "ConfidenceSet.accepts returns a number. Return true or false, as in `p > 0.05`."
        if region.grid is not None:
            raise TraceError(advice)
        notice(f"{advice} Unless that number is 0 or 1, the coverage of {region.name!r} is wrong.")
    by_parameter["covered"][region.name] = one_number(xp, "ConfidenceSet.accepts", covered)
    if region.grid is None:
        return {}
    if set(region.grid) != set(names):
        raise TraceError(f"ConfidenceSet.grid must have the keys {names}, not {list(region.grid)}.")
    axes = [[float(point) for point in region.grid[name]] for name in names]
    accepted = _on_grid(xp, region, axes)
    for axis, name in enumerate(names):
        if name in by_parameter["lower"]:
            continue
        held = accepted.any(axis=tuple(other for other in range(len(names)) if other != axis))
        points = xp.where(held, xp.array(axes[axis]), xp.nan)
        empty = xp is np and not held.any()  # NumPy would warn
        lower, upper = (np.nan, np.nan) if empty else (xp.nanmin(points), xp.nanmax(points))
        by_parameter["lower"][name], by_parameter["upper"][name] = lower, upper
        if known:
            # An empty set has no limits and still counts, as a miss.
            inside = (lower <= truth[name]) & (truth[name] <= upper)
            by_parameter["covered"][name] = (inside | xp.reshape(covered, ())).astype(float)
    labels = {GRID_PREFIX + name: points for name, points in zip(names, axes, strict=True)}
    return {"rejected": (labels, ~accepted), "set_share": ({}, accepted.mean(dtype=float))}


def _on_grid(xp: Any, region: ConfidenceSet, axes: Sequence[Sequence[float]]) -> Array:
    shape = tuple(map(len, axes))
    if any(len(set(points)) < len(points) for points in axes):
        raise TraceError("ConfidenceSet.grid lists a value twice.")
    if region.accepted is None:
        points = np.stack(np.meshgrid(*axes, indexing="ij"), axis=-1).reshape(-1, len(axes))
        if xp is np:
            return np.array([region.accepts(point) for point in points], bool).reshape(shape)
        import jax

        return jax.lax.map(region.accepts, points, batch_size=64).reshape(shape).astype(bool)
    if region.accepted.shape != shape:
        raise TraceError(f"ConfidenceSet.accepted has shape {region.accepted.shape}, not {shape}.")
    return region.accepted.astype(bool)
