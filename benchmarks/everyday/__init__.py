"""Studies that people write, each in JAX as a user would and as a NumPy function."""

from collections.abc import Callable
from dataclasses import dataclass

import mcsim


class Drawing(mcsim.Design):
    function: Callable

    def simulate(self, key):
        return self.function(key)


class Fitting(mcsim.Estimator):
    function: Callable

    def fit(self, data, key):
        return mcsim.Estimate({"statistic": self.function(data, key)})


@dataclass(frozen=True)
class Everyday:
    """`loop` is one replication in NumPy; `numba` is another where Numba cannot compile that."""

    simulate: Callable
    fit: Callable
    loop: Callable
    numba: Callable | None = None

    def parts(self):
        return Drawing(self.simulate), Fitting(self.fit)
