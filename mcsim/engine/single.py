"""One sample and one fit at a time, for replays and for real data."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import jax
import numpy as np
from jaxtyping import PRNGKeyArray

from mcsim.engine import back_ends, keys, record
from mcsim.engine.back_ends import ON_THE_CPU, Placement
from mcsim.engine.checks.user_errors import blamed_on
from mcsim.engine.identity.contents import contents_of
from mcsim.engine.python import python_calls
from mcsim.engine.python.shipping import generators_of
from mcsim.engine.trace import tracing
from mcsim.engine.trace.python_stand_ins import UntracedDesign, as_arrays
from mcsim.model import (
    AnyDesign,
    AnyEstimator,
    Design,
    Estimator,
    PythonDesign,
    PythonEstimator,
    Sample,
    Status,
    trees,
)
from mcsim.model.validity import faults


@dataclass(frozen=True)
class SingleFit:
    """All that a fit reported, as NumPy arrays, also if it failed."""

    variables: dict[str, tuple[dict[str, list[Any]], np.ndarray]]
    fitted: dict[str, np.ndarray]
    fitted_mask: np.ndarray | None
    covariance: np.ndarray | None = None
    ignored: tuple[Any, bool] | None = None  # the data as a tree of flags, and the key

    @property
    def status(self) -> Status:
        """How the fit ended."""
        return Status(int(self.variables["status"][1]))

    def named(self, variable: str) -> dict[str, float]:
        """A variable with one dimension, by label."""
        if variable not in self.variables:
            return {}
        labels, values = self.variables[variable]
        return dict(zip(*labels.values(), values.tolist(), strict=True))


def _step_by_step(function: Callable[..., Any], *arguments: Any) -> Any:
    """Call a function without tracing it, so that `print` and debuggers see numbers."""
    with jax.disable_jit():
        return trees.on_host(function(*arguments))


def draw_once(
    design: Design, key: PRNGKeyArray, jit: bool = True, placement: Placement = ON_THE_CPU
) -> Sample:
    """One sample."""

    def draw(floats: Any, key: PRNGKeyArray) -> Sample:
        return tracing.draw(tracing.with_floats(design, floats), key)

    arguments = tracing.floats_of(design), key
    if not jit:  # the parameters of samplers are then numbers, and are checked at once
        return _step_by_step(draw, *arguments)
    traced = tracing.Traced.of(draw, *arguments).with_checks(tracing.invalid_unless)
    return back_ends.call(traced, *arguments, placement=placement)


def fit_once(
    estimator: Estimator,
    sample: Sample,
    key: PRNGKeyArray,
    jit: bool = True,
    placement: Placement = ON_THE_CPU,
) -> dict[str, SingleFit]:
    """One fit, through the same steps as in a study. The result is by method."""
    labels: dict[str, dict[str, Any]] = {}

    def fit(floats: Any, sample: Sample, key: PRNGKeyArray) -> Any:
        results, estimates = {}, tracing.fit(tracing.with_floats(estimator, floats), sample, key)
        for method, each in estimates.items():
            with blamed_on(estimator, "fit"):
                variables = record.variables_of(jax.numpy, each, sample.truth)
            labels[method] = {name: variable[0] for name, variable in variables.items()}
            values = {name: variable[1] for name, variable in variables.items()}
            results[method] = values, dict(each.fitted), each.fitted_mask, each.covariance
        return results

    arguments = tracing.floats_of(estimator), trees.map_leaves(jax.numpy.asarray, sample), key
    traced = tracing.Traced.of(fit, *arguments).with_checks(_failed_unless) if jit else None
    if traced:
        results = back_ends.call(traced, *arguments, placement=placement)
    else:
        results = _step_by_step(fit, *arguments)
    fits, ignored = {}, _ignored(traced, arguments) if traced else None
    for method, (values, *others) in results.items():
        variables = {name: (own, values[name]) for name, own in labels[method].items()}
        fits[method] = replace(_checked(variables, sample, *others), ignored=ignored)
    return fits


def _failed_unless(results: Any, possible: Any) -> Any:
    judged = {}
    for method, (values, *others) in results.items():
        is_hidden = ~possible & (values["status"] == Status.OK)
        status = jax.numpy.where(is_hidden, Status.NOT_FINITE.value, values["status"])
        judged[method] = values | {"status": status}, *others
    return judged


def _ignored(traced: tracing.Traced, arguments: Any) -> tuple[Any, bool]:
    unused = [not is_used for is_used in traced.used_arguments]
    _, sample, key = jax.tree.unflatten(jax.tree.structure(arguments), unused)
    return sample.observed, key


def _checked(
    variables: record.Variables, sample: Any, fitted: Any, mask: Any, covariance: Any
) -> SingleFit:
    found = faults({name: values for name, (_, values) in variables.items()})
    codes = [variables["status"][1], *(code for code, where in found if where.any())]
    status = next(filter(None, codes), Status.OK) if sample.valid else Status.INVALID_SAMPLE
    covariance = None if covariance is None else np.asarray(covariance, float)
    return SingleFit(
        variables | {"status": ({}, np.asarray(int(status)))}, fitted, mask, covariance
    )


def draw_replication(
    design: AnyDesign,
    seed: int,
    stream: int,
    index: int,
    jit: bool,
    placement: Placement = ON_THE_CPU,
) -> Sample:
    """The sample of a study's replication. What a Python design raises passes through."""
    if not isinstance(design, PythonDesign):
        key = keys.data_key(keys.stream_key(seed, stream), index)
        return draw_once(design, keys.for_jax(key), jit, placement)
    contents = contents_of(design)
    truth = UntracedDesign(design, contents).truth
    generators = generators_of(design, contents, seed, stream)
    with generators.kept(), python_calls.fresh(design, generators) as copy:
        return Sample(*python_calls.draw(copy, truth, generators.for_data(index)))


def fit_replication(
    estimator: AnyEstimator,
    name: str,
    sample: Sample,
    seed: int,
    stream: int,
    index: int,
    jit: bool = True,
    placement: Placement = ON_THE_CPU,
) -> dict[str, SingleFit]:
    """A fit with the randomness that it has in a study. What Python code raises passes through."""
    drawn = python_calls.Drawn.of(sample)
    if not isinstance(estimator, PythonEstimator):
        key = keys.estimator_key(keys.stream_key(seed, stream), index, name)
        return fit_once(estimator, as_arrays(drawn), keys.for_jax(key), jit, placement)
    data = python_calls.view_for(
        estimator, drawn._replace(observed=python_calls.on_host(drawn.observed))
    )
    generators = generators_of(estimator, contents_of(estimator), seed, stream)
    with generators.kept(), python_calls.fresh(estimator, generators) as copy:
        fits = {}
        for method, each in record.by_method(
            copy.fit(data, generators.for_fit(index, name))
        ).items():
            variables = record.variables_of(np, each, sample.truth)
            fitted = {quantity: np.asarray(values) for quantity, values in each.fitted.items()}
            fits[method] = _checked(variables, sample, fitted, each.fitted_mask, each.covariance)
    return fits
