"""The second comparator of Ackerberg, Hahn and Pan, section 8.4.

The paper says only that it addresses endogeneity by the same timing assumptions. We fit it by the
same partial likelihood, with Phi(x, y) = y - translog(x).
"""

import numpy as np

from mcsim.estimators.nonseparable._technology import hicks_neutral
from mcsim.estimators.nonseparable.sieve_mle import SieveMle
from mcsim.model.settings.coercion import Count


class TranslogTiming(SieveMle):
    """A Hicks-neutral translog whose inputs are chosen before the productivity shock."""

    degree: Count = 2

    def powers(self, inputs: int, degree: int) -> np.ndarray:
        return hicks_neutral(inputs, degree)
