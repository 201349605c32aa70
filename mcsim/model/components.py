"""The three things that a user can write: a design, an estimator and a scorer."""

import abc
from collections.abc import Mapping
from typing import Any, ClassVar

from jaxtyping import ArrayLike, PRNGKeyArray

from mcsim.model.results import Estimate, Sample
from mcsim.model.settings import Settings


class Design(Settings):
    """A data-generating process."""

    @abc.abstractmethod
    def simulate(self, key: PRNGKeyArray) -> Any:
        """Draw one sample: any tree of arrays, or a `Sample` if part of it is latent."""

    def truth(self) -> Mapping[str, ArrayLike]:
        """The true value of each parameter."""
        return {}


class Estimator(Settings):
    """A method that is fitted to one sample.

    An infeasible benchmark sets `oracle = True` and gets a `Sample` with its latent part.
    """

    oracle: ClassVar[bool] = False

    @abc.abstractmethod
    def fit(self, data: Any, key: PRNGKeyArray) -> Estimate:
        """Fit one sample. Raise `DataError` if its roles or shapes rule the method out."""


class Scorer(Settings):
    """Judges a fit against the latent part of its sample, within one replication."""

    def reference(self, design: Design, key: PRNGKeyArray) -> Any:
        """Arrays that `score` needs and that are computed once a cell, from fresh samples."""
        return None

    @abc.abstractmethod
    def score(
        self, estimate: Estimate, sample: Sample, reference: Any
    ) -> Mapping[str, Mapping[str, ArrayLike]]:
        """Scalars by quantity and then by score, as in `{"productivity": {"rmse": 0.02}}`."""
