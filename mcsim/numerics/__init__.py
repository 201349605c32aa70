"""Numerical tools with no economics in them. These few are meant for users' own code too."""

from mcsim.numerics.linalg import invert_gram
from mcsim.numerics.random import normal, uniform
from mcsim.numerics.random_continuous import beta, chisquare, gamma, multivariate_normal, t
from mcsim.numerics.random_counts import binomial, poisson
from mcsim.numerics.random_selection import choice, integers, permutation, signs
from mcsim.numerics.regression import regress

__all__ = [
    "beta",
    "binomial",
    "chisquare",
    "choice",
    "gamma",
    "integers",
    "invert_gram",
    "multivariate_normal",
    "normal",
    "permutation",
    "poisson",
    "regress",
    "signs",
    "t",
    "uniform",
]
