"""Turn an `Estimate` into one row of numbers, and check what the user's code returned."""

from collections.abc import Mapping, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from mcsim.engine.blame import notice
from mcsim.model import ConfidenceSet, Estimate, Sample, Status, TraceError
from mcsim.model.layout import GRID_PREFIX, KEPT_ON_FAILURE, Layout
from mcsim.numerics.bases import grid_points

Variables = dict[str, tuple[dict[str, list[Any]], Array]]


def scalars(what: str, values: Any) -> dict[str, Array]:
    """Named scalars as float arrays."""
    if values is None:
        return {}
    if not isinstance(values, Mapping):
        raise TraceError(
            f"{what} must map names to scalars, as in {{'mu': 0.0}}, "
            f"but it is a {type(values).__name__}."
        )
    for name, value in values.items():
        if not isinstance(name, str) or jnp.size(jnp.asarray(value)) != 1:
            raise TraceError(
                f"{what}[{name!r}] has shape {jnp.shape(jnp.asarray(value))}. Each entry must be "
                "one number under a text name: give each element of a vector its own name."
            )
    return {name: jnp.asarray(value, float).reshape(()) for name, value in values.items()}


def to_row(
    estimate: Estimate, sample: Sample, scores: Mapping[str, Any]
) -> tuple[Layout, Float[Array, " width"]]:
    """The row of a fit. A fit that failed keeps only its status, truth and diagnostics."""
    variables = variables_of(estimate, sample.truth) | _score_variables(scores)
    status = jnp.where(
        jnp.asarray(sample.valid), variables["status"][1], Status.INVALID_SAMPLE.value
    )
    variables["status"] = ({}, status)
    parts = [
        values if name in KEPT_ON_FAILURE else jnp.where(status == Status.OK, values, jnp.nan)
        for name, (_, values) in variables.items()
    ]
    layout = Layout({name: labels for name, (labels, _) in variables.items()})
    return layout, jnp.concatenate([jnp.ravel(part).astype(float) for part in parts])


def variables_of(estimate: Any, truth: Mapping[str, Any]) -> Variables:
    """Each variable of the draws that this estimate fills, with its labels."""
    if not isinstance(estimate, Estimate):
        raise TraceError(f"it must return a mcsim.Estimate, not a {type(estimate).__name__}.")
    value = scalars("Estimate.value", estimate.value)
    std_error = scalars("Estimate.std_error", estimate.std_error)
    for name in std_error.keys() - value.keys():
        raise TraceError(f"it gives a standard error for {name!r} but no estimate.")
    by_parameter = {
        "estimate": value,
        "std_error": std_error,
        "lower": scalars("Estimate.interval", {k: v[0] for k, v in estimate.interval.items()}),
        "upper": scalars("Estimate.interval", {k: v[1] for k, v in estimate.interval.items()}),
        "df": {}
        if estimate.df is None
        else scalars("Estimate.df", dict.fromkeys(value, estimate.df)),
        "covered": {},
    }
    variables: Variables = {"status": ({}, _status(estimate, value))}
    if estimate.confidence_set is not None:
        variables |= _add_set(estimate.confidence_set, truth, by_parameter)
    reported = dict.fromkeys(name for values in by_parameter.values() for name in values)
    by_parameter["truth"] = {name: truth[name] for name in reported if name in truth}
    for variable, values in by_parameter.items():
        variables |= _labelled(variable, "parameter", values)
    variables |= _labelled("p_value", "test", scalars("Estimate.p_value", estimate.p_value))
    diagnostics = scalars("Estimate.diagnostics", estimate.diagnostics)
    return variables | _labelled("diagnostics", "diagnostic", diagnostics)


def _status(estimate: Estimate, value: Mapping[str, Array]) -> Array:
    status = jnp.asarray(estimate.status)
    if status.size != 1 or not jnp.issubdtype(status.dtype, jnp.integer):
        raise TraceError(
            "Estimate.status must be one mcsim.Status, as in mcsim.Status.of(singular=condition)."
        )
    status = status.reshape(())
    # A code of the user's own making is a failure, and must not read as a fit that was not run.
    status = jnp.where(
        (status < 0) | (status > Status.INVALID_SAMPLE), Status.NOT_CONVERGED.value, status
    )
    numbers = [*value.values(), *scalars("Estimate.p_value", estimate.p_value).values()]
    # A p-value can be undefined beside a sound estimate, as the J test's is when just identified.
    finite = jnp.isfinite(jnp.array(numbers[: len(value) or None])).all()
    return jnp.where((status == Status.OK) & ~finite, Status.NOT_FINITE.value, status)


def _labelled(variable: str, dimension: str, values: Mapping[str, Array]) -> Variables:
    if not values:
        return {}
    return {variable: ({dimension: list(values)}, jnp.stack(list(values.values())))}


def _score_variables(scores: Mapping[str, Any]) -> Variables:
    table = {name: scalars(f"The scores of {name!r}", row) for name, row in scores.items()}
    names = list(dict.fromkeys(name for row in table.values() for name in row))
    if not names:
        return {}
    values = jnp.array([[row.get(name, jnp.nan) for name in names] for row in table.values()])
    return {"scores": ({"quantity": list(table), "score": names}, values)}


def _add_set(
    region: ConfidenceSet, truth: Mapping[str, Any], by_parameter: dict[str, dict[str, Array]]
) -> Variables:
    """Add a set's coverage and projections to `by_parameter`, and return its surface."""
    names = list(region.parameters)
    known = all(name in truth for name in names)
    covered = region.accepts(jnp.array([truth[name] for name in names])) if known else jnp.nan
    if known and jnp.issubdtype(jnp.result_type(covered), jnp.floating):
        advice = "ConfidenceSet.accepts returns a number. Return true or false, as in `p > 0.05`."
        if region.grid is not None:
            raise TraceError(advice)
        notice(f"{advice} Unless that number is 0 or 1, the coverage of {region.name!r} is wrong.")
    by_parameter["covered"] |= scalars("ConfidenceSet.accepts", {region.name: covered})
    if region.grid is None:
        return {}
    if set(region.grid) != set(names):
        raise TraceError(f"ConfidenceSet.grid must have the keys {names}, not {list(region.grid)}.")
    axes = [[float(point) for point in region.grid[name]] for name in names]
    accepted = _on_grid(region, axes)
    for axis, name in enumerate(names):
        if name in by_parameter["lower"]:
            continue
        held = accepted.any(axis=tuple(other for other in range(len(names)) if other != axis))
        points = jnp.where(held, jnp.array(axes[axis]), jnp.nan)
        lower, upper = jnp.nanmin(points), jnp.nanmax(points)
        by_parameter["lower"][name], by_parameter["upper"][name] = lower, upper
        if known:
            # An empty set has no limits and still counts, as a miss.
            inside = (lower <= truth[name]) & (truth[name] <= upper)
            by_parameter["covered"][name] = (inside | jnp.reshape(covered, ())).astype(float)
    labels = {GRID_PREFIX + name: points for name, points in zip(names, axes, strict=True)}
    return {"rejected": (labels, ~accepted), "set_share": ({}, accepted.mean(dtype=float))}


def _on_grid(region: ConfidenceSet, axes: Sequence[Sequence[float]]) -> Array:
    shape = tuple(map(len, axes))
    if any(len(set(points)) < len(points) for points in axes):
        raise TraceError("ConfidenceSet.grid lists a value twice.")
    if region.accepted is None:
        points = grid_points(axes)
        return jax.lax.map(region.accepts, points, batch_size=64).reshape(shape).astype(bool)
    if region.accepted.shape != shape:
        raise TraceError(f"ConfidenceSet.accepted has shape {region.accepted.shape}, not {shape}.")
    return region.accepted.astype(bool)
