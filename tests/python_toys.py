"""Small Python designs and estimators. This module does not import JAX."""

import ctypes
import os
import signal
import sys
import time
import warnings
from collections.abc import Callable

import numpy as np

import mcsim


class Gaussian(mcsim.PythonDesign):
    mu: float = 0.0
    n: int = 20

    def simulate(self, rng):
        return {"x": self.mu + rng.normal(size=self.n)}

    def truth(self):
        return {"mu": self.mu}


class Average(mcsim.PythonEstimator):
    noise: float = 0.0

    def fit(self, data, rng):
        x = np.asarray(data["x"])
        error = x.std(ddof=1) / len(x) ** 0.5
        return mcsim.Estimate({"mu": x.mean() + self.noise * rng.normal()}, {"mu": error})


class Calling(mcsim.PythonEstimator):
    function: Callable

    def fit(self, data, rng):
        return self.function(data)


class Drawing(Gaussian):
    function: Callable = None

    def simulate(self, rng):
        return self.function(rng)


def spin():
    while True:
        pass


MISHAPS = {
    "raise": lambda: 1 / 0,
    "exit": lambda: sys.exit(2),
    "die": lambda: os._exit(3),
    "segfault": lambda: ctypes.string_at(0),
    "killed": lambda: os.kill(os.getpid(), signal.SIGKILL),
    "sleep": lambda: time.sleep(600),
    "spin": spin,
    "spin_in_c": lambda: sum(range(10**15)),
    "warn": lambda: warnings.warn("careful", RuntimeWarning, stacklevel=1),
}


class Unlucky(Average):
    """Has a mishap whenever the first observation is above a limit."""

    mishap: str = "raise"
    limit: float = 1.0

    def fit(self, data, rng):
        if data["x"][0] > self.limit:
            MISHAPS[self.mishap]()
        return super().fit(data, rng)
