"""Samplers and an econometric toolkit for designs and estimators in JAX."""

from mcsim.numerics.linalg import invert_gram
from mcsim.numerics.p_values import chisquare_p_value, f_p_value, normal_p_value, t_p_value
from mcsim.numerics.random.basic import normal, uniform
from mcsim.numerics.random.continuous import beta, chisquare, gamma, multivariate_normal, t
from mcsim.numerics.random.counts import binomial, poisson
from mcsim.numerics.random.selection import choice, integers, permutation, signs
from mcsim.numerics.regression import regress
from mcsim.numerics.toolkit.bootstraps import (
    Bootstrap,
    block_bootstrap,
    cluster_bootstrap,
    pairs_bootstrap,
    wild_bootstrap,
)
from mcsim.numerics.toolkit.extremum import Minimum, gmm, maximum_likelihood, minimize
from mcsim.numerics.toolkit.fits import Fit
from mcsim.numerics.toolkit.linear_models import add_constant, liml, ols, tsls

__all__ = [
    "Bootstrap",
    "Fit",
    "Minimum",
    "add_constant",
    "beta",
    "binomial",
    "block_bootstrap",
    "chisquare",
    "chisquare_p_value",
    "choice",
    "cluster_bootstrap",
    "f_p_value",
    "gamma",
    "gmm",
    "integers",
    "invert_gram",
    "liml",
    "maximum_likelihood",
    "minimize",
    "multivariate_normal",
    "normal",
    "normal_p_value",
    "ols",
    "pairs_bootstrap",
    "permutation",
    "poisson",
    "regress",
    "signs",
    "t",
    "t_p_value",
    "tsls",
    "uniform",
    "wild_bootstrap",
]
