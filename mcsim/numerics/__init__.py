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
from mcsim.numerics.toolkit.local_polynomials import local_polynomial
from mcsim.numerics.toolkit.quantile_regression import quantile_regression
from mcsim.numerics.toolkit.sparse_fits import SparseFit, lasso, simplex_least_squares

__all__ = [
    "Bootstrap",
    "Fit",
    "Minimum",
    "SparseFit",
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
    "lasso",
    "liml",
    "local_polynomial",
    "maximum_likelihood",
    "minimize",
    "multivariate_normal",
    "normal",
    "normal_p_value",
    "ols",
    "pairs_bootstrap",
    "permutation",
    "poisson",
    "quantile_regression",
    "regress",
    "signs",
    "simplex_least_squares",
    "t",
    "t_p_value",
    "tsls",
    "uniform",
    "wild_bootstrap",
]
