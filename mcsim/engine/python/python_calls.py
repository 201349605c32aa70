"""One call of a Python design, estimator or scorer. Exceptions pass through."""

import contextlib
import copy
import dataclasses
import sys
from collections.abc import Iterator, Mapping
from types import FunctionType
from typing import Any, NamedTuple

import numpy as np

from mcsim import model
from mcsim.engine.naming import scalars
from mcsim.engine.python.generators import SHARED, Generators
from mcsim.model import Estimate, PythonDesign, PythonEstimator, TraceError
from mcsim.model.python_components import BOOKKEEPING

_LARGEST_COPIED_ARRAY = 2**20  # larger ones are made read-only instead


class Drawn(NamedTuple):
    """A `Sample` as a plain tuple, for workers that have not imported JAX."""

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


@contextlib.contextmanager
def fresh(component: Any, generators: Generators) -> Iterator[Any]:
    """A component whose arrays and models are copies, so that no call affects the next."""
    held = {name: value for name, value in vars(component).items() if name not in BOOKKEEPING}
    changeable = {name: value for name, value in held.items() if not _is_constant(value)}
    if not changeable:
        yield component
        return
    clone = copy.copy(component)
    spared = {id(each): each for each in (*SHARED, *generators.own, *generators.known_by_name)}
    for name, value in changeable.items():
        if isinstance(value, np.ndarray) and value.nbytes > _LARGEST_COPIED_ARRAY:
            vars(clone)[name] = value.view()
            vars(clone)[name].flags.writeable = False
        else:
            with contextlib.suppress(TypeError):  # such as a connection
                vars(clone)[name] = copy.deepcopy(value, spared)
    yield clone
    for name in vars(clone).keys() - vars(component).keys():  # a cached property
        vars(component)[name] = vars(clone)[name]


def _is_constant(value: Any) -> bool:
    if isinstance(value, tuple):
        return all(map(_is_constant, value))
    return value is None or isinstance(value, int | float | str | FunctionType)


def draw(design: PythonDesign, truth: Mapping[str, Any], rng: np.random.Generator) -> Drawn:
    """One sample, with the whole truth attached."""
    drawn = design.simulate(rng)
    if drawn is None:
        raise TraceError("it returned None. Return the sample, as in {'x': x}.")
    if "mcsim.model.data" not in sys.modules:  # so it cannot be one of those classes
        return Drawn(drawn, {}, dict(truth), True)
    sample = Drawn.of(drawn) if isinstance(drawn, model.Sample) else Drawn(drawn, {}, {}, True)
    truth = {**truth, **scalars(np, "Sample.truth", sample.truth)}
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
    """The scores of a fit, computed step by step. A scorer gets arrays in place of Series."""

    def plain(value: Any) -> Any:
        return value.to_numpy() if hasattr(value, "to_numpy") and value.ndim == 1 else value

    fitted = {name: plain(values) for name, values in estimate.fitted.items()}
    estimate = dataclasses.replace(estimate, fitted=fitted, fitted_mask=plain(estimate.fitted_mask))
    latent = {name: plain(values) for name, values in sample.latent.items()}
    scored = scorer.score(estimate, sample._replace(latent=latent).as_sample(), reference)
    return {name: scalars(np, f"[{name!r}]", row) for name, row in scored.items()}
