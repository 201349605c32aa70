"""How a fit ended."""

from __future__ import annotations

import enum
import sys
from typing import TYPE_CHECKING, Any

import numpy as np

if TYPE_CHECKING:
    from jaxtyping import Array, ArrayLike


class Status(enum.IntEnum):
    """The codes of the `status` variable. Only fits that are `OK` enter a summary."""

    NOT_RUN = -1
    OK = 0
    NOT_CONVERGED = 1
    SINGULAR = 2
    NOT_FINITE = 3
    TOO_FEW_OBSERVATIONS = 4
    INVALID_SAMPLE = 5
    NOT_APPLICABLE = 6
    INVALID_P_VALUE = 7
    NEGATIVE_STD_ERROR = 8
    REVERSED_INTERVAL = 9
    RAISED = 10
    TIMED_OUT = 11

    @classmethod
    def of(
        cls,
        *,
        too_few_observations: ArrayLike = False,
        singular: ArrayLike = False,
        not_converged: ArrayLike = False,
    ) -> Array:
        """The code of the first condition that holds, or `OK`. The conditions may be traced."""
        jax, conditions = sys.modules.get("jax"), (too_few_observations, singular, not_converged)
        xp: Any = jax.numpy if jax and any(isinstance(c, jax.Array) for c in conditions) else np
        code = xp.where(not_converged, cls.NOT_CONVERGED.value, cls.OK.value)
        code = xp.where(singular, cls.SINGULAR.value, code)
        return xp.where(too_few_observations, cls.TOO_FEW_OBSERVATIONS.value, code)

    @property
    def label(self) -> str:
        """The status in words."""
        return _LABELS.get(self, self.name.lower().replace("_", " "))


_LABELS = {
    Status.INVALID_P_VALUE: "p-value outside [0, 1]",
    Status.NEGATIVE_STD_ERROR: "negative standard error",
    Status.REVERSED_INTERVAL: "reversed interval",
}
