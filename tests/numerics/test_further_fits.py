import jax
import jax.numpy as jnp
import numpy as np
import pytest
import statsmodels.api as sm
from hypothesis import given
from hypothesis import strategies as st
from scipy import optimize
from sklearn.linear_model import Lasso, QuantileRegressor

from mcsim import Status, numerics

pytestmark = pytest.mark.built_in

RNG = np.random.default_rng(0)
N = 151
X = sm.add_constant(RNG.normal(size=(N, 2)))
Y = X @ [1, 0.5, -1] + RNG.standard_t(3, size=N) * np.exp(X[:, 1] / 2)
WEIGHT = RNG.uniform(0.5, 2, N) * (RNG.random(N) < 0.8)
SEEDS = st.integers(0, 10**6)

quantile_regression = jax.jit(numerics.quantile_regression, static_argnames="errors")
lasso = jax.jit(numerics.lasso)
local = jax.jit(numerics.local_polynomial, static_argnames=["degree", "jump", "kernel"])
simplex = jax.jit(numerics.simplex_least_squares)


def check_loss(residual, level):
    return np.sum(residual * (level - (residual < 0)))


@pytest.mark.parametrize("level", [0.03, 0.5, 0.8])
def test_quantile_regression_equals_a_linear_program(level):
    fit = quantile_regression(np.where(WEIGHT, Y, np.nan), X, quantile=level, weight=WEIGHT)
    other = QuantileRegressor(quantile=level, alpha=0, fit_intercept=False).fit(X, Y, WEIGHT)
    assert fit.status == Status.OK
    np.testing.assert_allclose(fit.coefficients, other.coef_, rtol=1e-8)
    kept = WEIGHT > 0
    short = quantile_regression(Y[kept], X[kept], quantile=level, weight=7 * WEIGHT[kept])
    np.testing.assert_allclose(fit.std_error, short.std_error, rtol=1e-7)


def test_classical_errors_of_a_quantile_equal_statsmodels():
    fit = quantile_regression(Y, X, quantile=0.3, errors="classical")
    other = sm.QuantReg(Y, X).fit(0.3, vcov="iid", p_tol=1e-12, max_iter=10_000)
    np.testing.assert_allclose(fit.coefficients, other.params, atol=1e-6)
    np.testing.assert_allclose(fit.std_error, other.bse, rtol=1e-6)
    assert fit.df == other.df_resid


@given(SEEDS, st.sampled_from([0.02, 0.25, 0.5, 0.9]), st.sampled_from([0, 1, 2, 3]))
def test_a_quantile_regression_is_optimal_on_awkward_data(seed, level, kind):
    rng = np.random.default_rng(seed)
    x = sm.add_constant(rng.integers(2, size=(60, 2)) if kind % 2 else rng.normal(size=(60, 2)))
    noises = rng.standard_cauchy(60), rng.poisson(1, 60), rng.random(60) < 0.1, np.zeros(60)
    y = x @ [3, 1, 2] + noises[kind]
    fit = quantile_regression(y, x, quantile=level)
    other = QuantileRegressor(quantile=level, alpha=0, fit_intercept=False).fit(x, y)
    assert fit.status == Status.OK
    assert (
        check_loss(y - x @ fit.coefficients, level) < check_loss(y - x @ other.coef_, level) + 1e-8
    )


def test_a_quantile_regression_is_free_of_units_and_refuses_collinearity():
    plain = quantile_regression(Y, X)
    moved = quantile_regression(1e9 + 1e6 * Y, X * [1, 1e-7, 1] + [0, 0, 2000])
    scale = np.array([1e13, 1e6])
    np.testing.assert_allclose(moved.coefficients[1:], plain.coefficients[1:] * scale, rtol=1e-7)
    np.testing.assert_allclose(moved.std_error[1:], plain.std_error[1:] * scale, rtol=1e-7)
    outlier = np.argmax(plain.residual)
    far = quantile_regression(Y + 1e7 * (np.arange(N) == outlier), X)
    np.testing.assert_allclose(far.coefficients, plain.coefficients, rtol=1e-6)
    assert quantile_regression(Y, X[:, [0, 1, 1]]).status == Status.SINGULAR
    assert np.isnan(quantile_regression(Y, X, quantile=1.5).coefficients).all()


@pytest.mark.parametrize("clustered", [False, True])
def test_the_errors_of_a_quantile_match_its_spread(clustered):
    group = np.repeat(np.arange(100), 4) if clustered else np.arange(400)

    def fit(key):
        x, noise = numerics.normal(key, (2, 400))[:, group]
        y = x + noise * (1 + abs(x))
        result = numerics.quantile_regression(
            y, numerics.add_constant(x), cluster=group if clustered else None
        )
        return result.coefficients[1], result.std_error[1]

    slopes, errors = jax.jit(jax.vmap(fit))(jax.random.split(jax.random.key(0), 1000))
    assert errors.mean() / slopes.std() == pytest.approx(1, abs=0.15)


@given(SEEDS, st.sampled_from([0.0, 0.9]), st.sampled_from([1.0, 0.1, 0.01]))
def test_the_lasso_equals_scikit_learn_with_more_regressors_than_rows(seed, correlation, penalty):
    rng = np.random.default_rng(seed)
    x = correlation * rng.normal(size=(20, 1)) + (1 - correlation) * rng.normal(size=(20, 35))
    x, weight = x * rng.uniform(0.2, 5, 35), rng.uniform(0, 2, 20)
    y = x[:, :4].sum(axis=1) + rng.normal(size=20)
    fit = lasso(y, x, penalty=penalty, weight=weight)
    other = Lasso(penalty, fit_intercept=False, tol=1e-14, max_iter=10**7).fit(x, y, weight)
    assert fit.status == Status.OK
    np.testing.assert_allclose(fit.coefficients, other.coef_, atol=1e-6)
    assert fit.selected.tolist() == (other.coef_ != 0).tolist()


@pytest.mark.parametrize("penalty", [10.0, 0.3, 0.03])
def test_the_lasso_is_the_same_whether_it_selects_few_of_many_or_not(penalty):
    x = np.random.default_rng(1).normal(size=(N, 200))
    y = Y + x[:, :5].sum(axis=1)
    fit, other = (
        lasso(y, x, penalty=penalty),
        Lasso(penalty, fit_intercept=False, tol=1e-13, max_iter=10**5),
    )
    assert fit.status == Status.OK
    np.testing.assert_allclose(fit.coefficients, other.fit(x, y).coef_, atol=1e-9)
    assert np.isnan(lasso(y * np.nan, x, penalty=penalty).coefficients).all()


def test_the_lasso_with_a_free_constant_twins_and_columns_left_out():
    x = np.column_stack([X + np.array([0, 2000, 0]), X[:, 2], np.zeros(N), Y])
    fit = lasso(Y + 1e4, x, penalty=jnp.array([0, 0.1, 0.1, 0.1, 0.1, jnp.inf]))
    other, found = Lasso(0.1, tol=1e-14).fit(x[:, 1:3], Y + 1e4), np.array(fit.coefficients)
    assert fit.status == Status.OK
    assert found[4:].tolist() == [0, 0]
    expected = [other.intercept_, *other.coef_]
    np.testing.assert_allclose([*found[:2], found[2:4].sum()], expected, rtol=1e-7)
    np.testing.assert_allclose(lasso(Y, X, penalty=0.0).coefficients, sm.OLS(Y, X).fit().params)
    assert np.isnan(lasso(Y * np.nan, X, penalty=0.1).coefficients).all()
    assert np.isnan(lasso(Y, X, penalty=-1.0).coefficients).all()


@given(SEEDS, st.sampled_from([0.0, 0.3, 3.0]), st.sampled_from([(1, 0), (1e-6, 0), (1e3, 1e8)]))
def test_weights_on_the_simplex_equal_scipy(seed, distance, units):
    rng = np.random.default_rng(seed)
    x = rng.normal(size=(12, 2)) @ rng.normal(size=(2, 25)) + 0.3 * rng.normal(size=(12, 25))
    y = x[:, :3].mean(axis=1) + distance * rng.normal(size=12)
    fit = simplex(units[1] + units[0] * y, units[1] + units[0] * x)
    other = optimize.minimize(
        lambda w: (((y - x @ w) ** 2).sum(), -2 * (y - x @ w) @ x),
        np.full(25, 1 / 25),
        jac=True,
        method="SLSQP",
        bounds=[(0, 1)] * 25,
        constraints=optimize.LinearConstraint(np.ones(25), 1, 1),
        options={"ftol": 1e-15, "maxiter": 2000},
    )
    assert fit.status == Status.OK
    assert fit.coefficients.min() >= 0
    assert fit.coefficients.sum() == pytest.approx(1, abs=1e-14)
    np.testing.assert_allclose(x @ fit.coefficients, x @ other.x, atol=1e-6)
    if other.fun > 1e-6:  # otherwise many weights fit perfectly
        np.testing.assert_allclose(fit.coefficients, other.x, atol=1e-6)


def test_a_donor_that_equals_the_treated_unit_gets_all_weight():
    np.testing.assert_allclose(simplex(Y, np.column_stack([X, Y])).coefficients, [0, 0, 0, 1])


def test_a_local_polynomial_is_weighted_least_squares_on_each_side():
    x, offset = 2000 + X[:, 1], X[:, 1] - 0.2
    fit = local(Y, x, at=2000.2, bandwidth=1.5, degree=2, jump=True)
    kernel, sides = 1 - abs(offset) / 1.5, []
    for side in (offset >= 0, offset < 0):
        inside = side & (kernel > 0)
        powers = np.vander(offset[inside], 3, increasing=True)
        sides.append(sm.WLS(Y[inside], powers, kernel[inside]).fit(cov_type="HC3"))
    right, left = sides
    expected = [*(right.params - left.params), *left.params]
    np.testing.assert_allclose(fit.coefficients, expected, rtol=1e-8)
    np.testing.assert_allclose(fit.std_error[:3], np.hypot(right.bse, left.bse), rtol=1e-8)
    empty = local(Y, x, at=0.0, bandwidth=1.5, degree=2, jump=True)
    assert empty.status == Status.TOO_FEW_OBSERVATIONS


def test_a_local_line_equals_the_kernel_regression_of_statsmodels():
    points = np.array([-1.0, 0.0, 0.7])
    fits = jax.vmap(lambda at: local(Y, X[:, 1], at=at, bandwidth=0.4, kernel="gaussian"))(points)
    values, slopes = sm.nonparametric.KernelReg(Y, X[:, 1], "c", bw=[0.4]).fit(points)
    np.testing.assert_allclose(fits.coefficients, np.column_stack([values, slopes]), rtol=1e-8)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: numerics.quantile_regression(Y, X, quantile=50), "strictly between 0 and 1"),
        (lambda: numerics.quantile_regression(Y, X, quantile=jnp.ones(2) / 2), "one number"),
        (lambda: numerics.lasso(Y, X, penalty=-1), "zero or more"),
        (lambda: numerics.lasso(Y, X, penalty=[1, 2]), "one for each of 3 columns"),
        (lambda: numerics.simplex_least_squares(Y, X.T), r"Pass x\.T"),
        (lambda: numerics.local_polynomial(Y, X, bandwidth=1), r"one shape \(n,\)"),
        (lambda: numerics.local_polynomial(Y, Y, bandwidth=0), "must be positive"),
        (lambda: numerics.local_polynomial(Y, Y, bandwidth=1, kernel="triangle"), "triangular"),
    ],
)
def test_mistakes_are_named(call, message):
    with pytest.raises(ValueError, match=message):
        call()
