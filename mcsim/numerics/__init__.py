"""Numerical tools with no economics in them. These few are meant for users' own code too."""

from mcsim.numerics.linalg import invert_gram
from mcsim.numerics.random import normal, uniform
from mcsim.numerics.regression import regress

__all__ = ["invert_gram", "normal", "regress", "uniform"]
