"""One sample and one fit at a time, for replays and for real data."""

import contextlib
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import jax
import numpy as np
from jaxtyping import PRNGKeyArray

from mcsim.engine import record, tracing
from mcsim.engine.blame import blamed_on
from mcsim.engine.compiling import compile_for
from mcsim.model import Design, Estimator, Sample, Status
from mcsim.model.validity import faults


@dataclass(frozen=True)
class SingleFit:
    """All that a fit reported, as NumPy arrays, also if it failed."""

    variables: dict[str, tuple[dict[str, list[Any]], np.ndarray]]
    fitted: dict[str, np.ndarray]
    fitted_mask: np.ndarray | None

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


def evaluate(function: Callable[..., Any], *arguments: Any, jit: bool = True) -> Any:
    """Call a function once, compiled or step by step, and fetch the result."""
    if jit:
        function = compile_for(jax.local_devices()[0], function, *arguments)
    with contextlib.nullcontext() if jit else jax.disable_jit():
        return jax.device_get(function(*arguments))


def draw_once(design: Design, key: PRNGKeyArray, jit: bool = True) -> Sample:
    """One sample."""
    return evaluate(
        lambda floats, key: tracing.draw(tracing.with_floats(design, floats), key),
        tracing.floats_of(design),
        key,
        jit=jit,
    )


def fit_once(
    estimator: Estimator, sample: Sample, key: PRNGKeyArray, jit: bool = True
) -> SingleFit:
    """One fit, through the same steps as in a study."""
    labels: dict[str, dict[str, list[Any]]] = {}

    def fit(floats: Any, sample: Sample, key: PRNGKeyArray) -> Any:
        estimate = tracing.fit(tracing.with_floats(estimator, floats), sample, key)
        with blamed_on(estimator, "fit"):
            variables = record.variables_of(estimate, sample.truth)
        labels.update({name: variable[0] for name, variable in variables.items()})
        values = {name: variable[1] for name, variable in variables.items()}
        return values, dict(estimate.fitted), estimate.fitted_mask

    sample = jax.tree.map(jax.numpy.asarray, sample)
    values, fitted, mask = evaluate(fit, tracing.floats_of(estimator), sample, key, jit=jit)
    for code, where in faults(values):
        if where.any() and values["status"] == Status.OK:
            values["status"] = np.asarray(code.value)
    if not sample.valid:
        values["status"] = np.asarray(Status.INVALID_SAMPLE.value)
    return SingleFit({name: (labels[name], values[name]) for name in labels}, fitted, mask)
