"""One call of a Python design, estimator or scorer. Exceptions pass through."""

import copy
import sys
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from mcsim import model
from mcsim.engine import record
from mcsim.model import Estimate, PythonDesign, PythonEstimator, TraceError


class Drawn(NamedTuple):
    """A `Sample` that needs no JAX."""

    observed: Any
    latent: dict[str, Any]
    truth: dict[str, Any]
    valid: Any

    @classmethod
    def of(cls, sample: Any) -> "Drawn":
        """From a `Sample`."""
        return cls(sample.observed, sample.latent, sample.truth, sample.valid)

    def as_sample(self) -> Any:
        """As a `Sample`."""
        return model.Sample(*self)


def draw(design: PythonDesign, truth: Mapping[str, Any], rng: np.random.Generator) -> Drawn:
    """One sample, with the whole truth attached."""
    drawn = design.simulate(rng)
    if drawn is None:
        raise TraceError("it returned None. Return the sample, as in {'x': x}.")
    if "mcsim.model.data" not in sys.modules:  # so it cannot be one of those classes
        return Drawn(drawn, {}, dict(truth), True)
    sample = Drawn.of(drawn) if isinstance(drawn, model.Sample) else Drawn(drawn, {}, {}, True)
    truth = {**truth, **record.scalars(np, "Sample.truth", sample.truth)}
    return sample._replace(observed=on_host(sample.observed), truth=truth)


def on_host(data: Any) -> Any:
    """A `Panel` or `CrossSection` with NumPy arrays in place of the JAX arrays that it makes."""
    if not isinstance(data, model.Panel | model.CrossSection):
        return data
    return sys.modules["jax"].tree.map(np.asarray, data)


def view_for(estimator: PythonEstimator, sample: Drawn) -> Any:
    """A copy of what the estimator is allowed to see, so that it may change it."""
    seen = model.Sample(sample.observed, sample.latent) if estimator.oracle else sample.observed
    try:
        return copy.deepcopy(seen)
    except TypeError:  # such as an open file
        return seen


def scores_of(scorer: Any, estimate: Estimate, sample: Drawn, reference: Any) -> dict[str, Any]:
    """The scores of a fit, computed step by step."""
    scored = scorer.score(estimate, sample.as_sample(), reference)
    return {name: record.scalars(np, f"[{name!r}]", row) for name, row in scored.items()}
