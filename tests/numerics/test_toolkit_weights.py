"""Weights, rows that are left out, and the copies and multipliers of the bootstraps by cluster."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import statsmodels.api as sm
from linearmodels import IV2SLS

from mcsim import Status, numerics

RNG = np.random.default_rng(0)
N = 120
X = sm.add_constant(RNG.normal(size=(N, 2)))
Z = X[:, 2:] + RNG.normal(size=(N, 2))
Y = X @ [1, 0.5, -1] + np.convolve(RNG.normal(size=N + 4), np.ones(5), "valid")
CHOSE = 1.0 * (X[:, 1] + RNG.logistic(size=N) > 0)
CLUSTER, WEIGHT = RNG.integers(15, size=N), RNG.uniform(0.5, 2, N)
KEPT = RNG.random(N) < 0.4
KEY = jax.random.key(0)


def with_holes(values, filling=np.nan):
    return np.where(KEPT, values.T, filling).T


@jax.jit
def regress(y, x, instruments, weight):
    fit = numerics.regress(y, x, instruments=instruments, weight=weight)
    return fit.coefficients, fit.covariance(), fit.std_error, fit.first_stage_f


@pytest.mark.parametrize("scale", [1e-6, 1.0, 100.0])
def test_regress_takes_weights_as_inverse_variances(scale):
    instruments, weight = np.c_[X[:, 1], Z], scale * WEIGHT * KEPT
    y, x = with_holes(Y), with_holes(X[:, 1:], np.inf).T
    coefficients, covariance, _, _ = regress(y, x, None, weight)
    other = sm.WLS(Y[KEPT], X[KEPT], WEIGHT[KEPT]).fit(cov_type="HC0")
    np.testing.assert_allclose(coefficients, other.params, rtol=1e-10)
    np.testing.assert_allclose(covariance, other.cov_params(), rtol=1e-10)

    _, _, std_error, first_stage_f = regress(y, x, with_holes(instruments, 1e300).T, weight)
    other = IV2SLS(Y[KEPT], X[KEPT, :2], X[KEPT, 2], Z[KEPT], weights=WEIGHT[KEPT]).fit()
    first = sm.WLS(X[KEPT, 2], sm.add_constant(instruments[KEPT]), WEIGHT[KEPT]).fit()
    np.testing.assert_allclose(std_error, other.std_errors, rtol=1e-10)
    np.testing.assert_allclose(first_stage_f[1], first.fvalue, rtol=1e-10)


def test_regress_counts_only_the_rows_that_it_uses():
    status = jax.jit(lambda weight: numerics.regress(Y, X.T[1:], weight=weight).estimate().status)
    assert status(10 * (np.arange(N) < 3)) == Status.TOO_FEW_OBSERVATIONS


@pytest.mark.parametrize("lags", [2, None])
def test_newey_west_errors_skip_the_rows_of_weight_zero(lags):
    def fit(weight):
        return numerics.ols(with_holes(Y), X, errors="newey_west", lags=lags, weight=weight)

    other = sm.WLS(Y[KEPT], X[KEPT], WEIGHT[KEPT]).fit(cov_type="HAC", cov_kwds={"maxlags": lags})
    np.testing.assert_allclose(jax.jit(fit)(WEIGHT * KEPT).covariance, other.cov_params(), 1e-10)


def logit(weight, **options):
    return numerics.maximum_likelihood(
        lambda beta: weight * jax.nn.log_sigmoid((2 * CHOSE - 1) * (X @ beta)),
        np.zeros(3),
        **options,
    )


def linear_gmm(weight):
    return numerics.gmm(
        lambda beta: X * (weight * (Y - X @ beta))[:, None], np.zeros(3), cluster=CLUSTER
    )


def clustered(model, labels, **options):
    return model.fit(cov_type="cluster", cov_kwds={"groups": labels, **options}).bse


OLS_BY_CLUSTER = jax.jit(lambda weight: numerics.ols(Y, X, cluster=CLUSTER, weight=weight))

# Our fit from the weights, and their errors from the rows of the copies and a label for each copy.
RESAMPLED = {
    "jitted ols": (OLS_BY_CLUSTER, lambda at, labels: clustered(sm.OLS(Y[at], X[at]), labels)),
    "weights of its own": (
        lambda w: numerics.ols(Y, X, cluster=CLUSTER, weight=jnp.where(KEPT, w * WEIGHT, 0)),
        lambda at, labels: clustered(
            sm.WLS(*(each[at[KEPT[at]]] for each in (Y, X, WEIGHT))), labels[KEPT[at]]
        ),
    ),
    "a slice": (
        lambda w: numerics.ols(Y[9:], X[9:], cluster=CLUSTER[9:], weight=w[9:]),
        lambda at, labels: clustered(sm.OLS(Y[at[at >= 9]], X[at[at >= 9]]), labels[at >= 9]),
    ),
    "a fit that ignores them": (
        lambda w: numerics.ols(Y, X, cluster=CLUSTER, weight=WEIGHT),
        lambda at, labels: clustered(sm.WLS(Y, X, WEIGHT), CLUSTER),
    ),
    "classical": (
        lambda w: numerics.ols(Y, X, weight=w),
        lambda at, labels: sm.OLS(Y[at], X[at]).fit().bse,
    ),
    "HC3": (
        lambda w: numerics.ols(Y, X, errors="HC3", weight=w),
        lambda at, labels: sm.OLS(Y[at], X[at]).fit().HC3_se,
    ),
    "regress": (
        lambda w: numerics.regress(Y, X.T[1:], weight=w),
        lambda at, labels: sm.OLS(Y[at], X[at]).fit().HC0_se,
    ),
    "tsls": (
        lambda w: numerics.tsls(Y, X[:, :2], X[:, 2], Z, cluster=CLUSTER, weight=w),
        lambda at, labels: (
            IV2SLS(Y[at], X[at, :2], X[at, 2], Z[at])
            .fit(cov_type="clustered", clusters=labels, debiased=True)
            .std_errors
        ),
    ),
    "maximum likelihood": (
        lambda w: logit(w, cluster=CLUSTER),
        lambda at, labels: (
            sm.Logit(CHOSE[at], X[at])
            .fit(disp=False, tol=1e-13, cov_type="cluster", cov_kwds={"groups": labels})
            .bse
        ),
    ),
    "gmm": (
        linear_gmm,
        lambda at, labels: clustered(sm.OLS(Y[at], X[at]), labels, use_correction=False),
    ),
}


@pytest.mark.parametrize("name", RESAMPLED)
@pytest.mark.built_in
def test_errors_in_a_cluster_bootstrap_are_those_of_the_copied_clusters(name):
    ours, theirs = RESAMPLED[name]

    def statistic(weight):
        return jnp.append(ours(weight).std_error, weight)

    result = jax.jit(lambda: numerics.cluster_bootstrap(KEY, statistic, CLUSTER, draws=5))()
    for draw in np.vstack([result.value, result.draws]):
        errors, weight = draw[:3], draw[3:].astype(int)
        copies = [
            np.flatnonzero(label == CLUSTER)
            for label in np.unique(CLUSTER)
            for _ in range(weight[label == CLUSTER][0])
        ]
        labels = np.repeat(np.arange(len(copies)), [len(rows) for rows in copies])
        np.testing.assert_allclose(errors, theirs(np.concatenate(copies), labels), rtol=1e-8)


def test_whole_weights_are_inverse_variances_outside_a_bootstrap():
    weight = 1.0 + CLUSTER % 3
    expected = clustered(sm.WLS(Y, X, weight), CLUSTER)
    np.testing.assert_allclose(OLS_BY_CLUSTER(weight).std_error, expected, rtol=1e-10)


WEBB = np.sqrt([0.5, 1.0, 1.5])


@pytest.mark.parametrize("traced", [False, True])
@pytest.mark.parametrize(
    ("clusters", "with_residuals", "sizes"),
    [(5, 5, WEBB), (12, 12, WEBB), (13, 13, [1.0]), (30, 6, WEBB)],
)
@pytest.mark.monte_carlo
def test_the_wild_weights_are_webbs_for_few_clusters(traced, clusters, with_residuals, sizes):
    labels, draws = np.arange(2 * clusters) // 2, 6000
    residual = 1.0 * (labels >= clusters - with_residuals)

    def multipliers(traced_labels):
        cluster = traced_labels if traced else labels
        return numerics.wild_bootstrap(
            KEY, lambda y: y, residual, residual, under_null=True, cluster=cluster, draws=draws
        ).draws[:, residual > 0]

    drawn = np.asarray(jax.jit(multipliers)(labels))
    np.testing.assert_array_equal(drawn[:, ::2], drawn[:, 1::2])
    points, counts = np.unique(drawn[:, ::2], return_counts=True)
    np.testing.assert_allclose(points, sorted([*sizes, *np.negative(sizes)]))
    np.testing.assert_allclose(counts, counts.mean(), rtol=4 / counts.mean() ** 0.5)
    for values in (drawn[:, ::2], abs(drawn[:, ::2])):
        covariance = np.cov(values.T)
        assert abs(np.triu(covariance, 1)).max() <= 4 * covariance.max() / draws**0.5
