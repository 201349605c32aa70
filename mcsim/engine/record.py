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
from mcsim.model.layout import GRID_PREFIX, KEPT_ON_FAILURE, Layout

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


def variables_of(xp: Any, estimate: Any, truth: Mapping[str, Any]) -> Variables:
    """Each variable of the draws that this estimate fills, with its labels."""
    if not isinstance(estimate, Estimate):
        raise TraceError(f"it must return a mcsim.Estimate, not a {type(estimate).__name__}.")
    value = scalars(xp, "Estimate.value", estimate.value)
    std_error = scalars(xp, "Estimate.std_error", estimate.std_error, estimate.value)
    if spare := std_error.keys() - value.keys():
        raise TraceError(f"it gives a standard error for {min(spare)!r} but no estimate.")
    lower, upper = limits(xp, estimate.interval, estimate.value)
    p_value = scalars(xp, "Estimate.p_value", estimate.p_value)
    by_parameter = {
        "estimate": value,
        "std_error": std_error,
        "lower": lower,
        "upper": upper,
        "df": {}
        if estimate.df is None
        else dict.fromkeys(value, one_number(xp, "Estimate.df", estimate.df)),
        "covered": {},
    }
    # A p-value can be undefined beside a sound estimate, as the J test's is when just identified.
    variables: Variables = {"status": ({}, _status(xp, estimate, value or p_value))}
    if estimate.confidence_set is not None:
        variables |= _add_set(xp, estimate.confidence_set, truth, by_parameter)
    reported = dict.fromkeys(name for values in by_parameter.values() for name in values)
    by_parameter["truth"] = {name: truth[name] for name in reported if name in truth}
    for variable, values in by_parameter.items():
        variables |= _labelled(xp, variable, "parameter", values)
    variables |= _labelled(xp, "p_value", "test", p_value)
    diagnostics = scalars(xp, "Estimate.diagnostics", estimate.diagnostics)
    return variables | _labelled(xp, "diagnostics", "diagnostic", diagnostics)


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
