"""Designs, estimators and scorers that JAX traces."""

import abc
from collections.abc import Mapping
from typing import Any, ClassVar

import equinox as eqx
import jax
from jaxtyping import ArrayLike, PRNGKeyArray

from mcsim.model.data import Sample
from mcsim.model.python_components import PythonDesign, PythonEstimator
from mcsim.model.results import Estimate
from mcsim.model.settings.base import Settings


class TracedSettings(Settings, eqx.Module):
    """Floats and arrays are traced; all other settings are static."""

    def __check_init__(self) -> None:
        if not any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(self)):
            self._coerce_and_check()


class Design(TracedSettings):
    """A data-generating process."""

    @abc.abstractmethod
    def simulate(self, key: PRNGKeyArray) -> Any:
        """Draw one sample: any tree of arrays, or a `Sample` if part of it is latent."""

    def truth(self) -> Mapping[str, ArrayLike]:
        """The true value of each parameter."""
        return {}


class Estimator(TracedSettings):
    """A method that is fitted to one sample.

    An infeasible benchmark sets `oracle = True` and gets a `Sample` with its latent part.
    """

    oracle: ClassVar[bool] = False

    @abc.abstractmethod
    def fit(self, data: Any, key: PRNGKeyArray) -> Estimate | Mapping[str, Estimate]:
        """Fit one sample. Raise `DataError` if its roles or shapes rule the method out.

        Several estimates by name become the estimators `NAME.first`, `NAME.second` and so on.
        """


class Scorer(TracedSettings):
    """Judges a fit against the latent part of its sample, within one replication."""

    def reference(self, design: Design, key: PRNGKeyArray) -> Any:
        """Arrays that `score` needs and that are computed once a cell, from fresh samples.

        With a `PythonDesign`, `key` is a NumPy generator, as its `simulate` takes.
        """
        return None

    @abc.abstractmethod
    def score(
        self, estimate: Estimate, sample: Sample, reference: Any
    ) -> Mapping[str, Mapping[str, ArrayLike]]:
        """Scalars by quantity and then by score, as in `{"productivity": {"rmse": 0.02}}`."""


AnyDesign = Design | PythonDesign
AnyEstimator = Estimator | PythonEstimator
