"""No fit depends on the scale or the origin of its regressors, and no false one is OK."""

import dataclasses
import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import statsmodels.api as sm
from hypothesis import given
from hypothesis import strategies as st
from linearmodels import IV2SLS, IVGMM, IVLIML
from scipy import stats

from mcsim import Status, numerics

RNG = np.random.default_rng(0)
N = 200
# Two regressors, and then two instruments for the second.
VARIABLES = RNG.normal(size=(N, 4))
VARIABLES[:, 1] += VARIABLES[:, 2] + VARIABLES[:, 3]
X, Z = sm.add_constant(VARIABLES[:, :2]), sm.add_constant(VARIABLES[:, [0, 2, 3]])
Y = X @ [1, 0.5, -1] + RNG.normal(size=N) * np.exp(X[:, 1] / 2)
COUNT = 1.0 * RNG.poisson(np.exp(X @ [0.5, 0.4, -0.3]))
CHOSE = 1.0 * (X @ [0.2, 1, -0.5] + RNG.logistic(size=N) > 0)
START = np.zeros(3)


def logit_terms(y, x, beta):
    return y * (x @ beta) - jax.nn.softplus(x @ beta)


def regress(y, x, z=None):
    fit = numerics.regress(y, x.T[1:], instruments=None if z is None else z.T[1:])
    return numerics.Fit(fit.coefficients, fit.covariance(), fit.estimate().status)


def minimize_logit(x, z):
    found = numerics.minimize(lambda beta: -logit_terms(CHOSE, x, beta).mean(), START)
    return numerics.Fit(found.point, None, found.status)


def linear_gmm(x, z):
    return numerics.gmm(lambda beta: z * (Y - x @ beta)[:, None], START)


def linear_gmm_of_linearmodels():
    at_start = Z * Y[:, None]
    weight = np.linalg.inv(at_start.T @ at_start / N)
    return IVGMM(Y, X[:, :2], X[:, 2], Z[:, 2:]).fit(initial_weight=weight)


def by_statsmodels(model, y):
    return lambda: model(y, X).fit(disp=False, tol=1e-13, cov_type="HC0")


def by_linearmodels(model):
    return lambda: model(Y, X[:, :2], X[:, 2], Z[:, 2:]).fit()


FITS = {
    "ols": (
        lambda x, z: numerics.ols(Y, x, errors="HC3"),
        lambda: sm.OLS(Y, X).fit(cov_type="HC3"),
    ),
    "regress": (lambda x, z: regress(Y, x), lambda: sm.OLS(Y, X).fit(cov_type="HC0")),
    "regress with instruments": (lambda x, z: regress(Y, x, z), by_linearmodels(IV2SLS)),
    "tsls": (
        lambda x, z: numerics.tsls(Y, x[:, :2], x[:, 2], z[:, 2:], errors="HC0"),
        by_linearmodels(IV2SLS),
    ),
    "liml": (
        lambda x, z: numerics.liml(Y, x[:, :2], x[:, 2], z[:, 2:], errors="HC0"),
        by_linearmodels(IVLIML),
    ),
    "poisson": (
        lambda x, z: numerics.maximum_likelihood(lambda b: COUNT * (x @ b) - jnp.exp(x @ b), START),
        by_statsmodels(sm.Poisson, COUNT),
    ),
    "minimize": (minimize_logit, by_statsmodels(sm.Logit, CHOSE)),
    "exact gmm": (
        lambda x, z: numerics.gmm(lambda b: x * (COUNT - jnp.exp(x @ b))[:, None], START),
        by_statsmodels(sm.Poisson, COUNT),
    ),
    "overidentified gmm": (linear_gmm, linear_gmm_of_linearmodels),
}


def cases(*names):
    """Only OLS is among the quick tests, since each of the others takes seconds to compile."""
    return [
        pytest.param(name, marks=[] if name == "ols" else pytest.mark.built_in) for name in names
    ]


@functools.cache
def compiled_with_reference(name):
    """Our fit as a function of the data, and the slopes and covariance of another package."""
    ours, theirs = FITS[name]
    other = theirs()
    covariance = other.cov_params() if hasattr(other, "cov_params") else other.cov
    return jax.jit(ours), np.asarray(other.params)[1:], np.asarray(covariance)[1:, 1:]


WALD = jax.jit(numerics.Fit.wald_p_value)


MAGNITUDES = st.tuples(st.sampled_from([-1, 1]), st.floats(-6, 6)).map(lambda x: x[0] * 10 ** x[1])
UNITS = st.lists(MAGNITUDES, min_size=4, max_size=4).map(np.array)


def in_units(scale, origin):
    moved = (VARIABLES + origin) * scale
    return np.c_[np.ones(N), moved[:, :2]], np.c_[np.ones(N), moved[:, [0, 2, 3]]]


@pytest.mark.parametrize("name", cases(*FITS))
@given(scale=UNITS, origin=UNITS)
def test_slopes_errors_and_joint_tests_are_the_same_in_any_units(name, scale, origin):
    # An origin of a million takes six digits from the data, and leaves ten.
    fit_of, slopes, covariance = compiled_with_reference(name)
    fit = jax.device_get(fit_of(*in_units(scale, origin)))
    assert fit.status == Status.OK
    np.testing.assert_allclose(fit.coefficients[1:] * scale[:2], slopes, rtol=1e-7)
    if fit.covariance is not None:
        ours = np.sqrt(np.diagonal(fit.covariance))[1:] * abs(scale[:2])
        np.testing.assert_allclose(ours, np.sqrt(np.diagonal(covariance)), rtol=1e-7)
    if fit.factors is not None:
        # The hypothesis is that the slopes and the mean at the old origin are each a little off.
        at_the_origin = np.r_[1, (origin * scale)[:2]]
        restrictions = np.vstack([at_the_origin, np.diag(np.r_[1, scale[:2]])[1:]])
        plain = fit_of(X, Z)
        null = plain.coefficients + plain.std_error
        expected = float(WALD(plain, np.eye(3), null))
        assert WALD(fit, restrictions, null) == pytest.approx(expected, rel=1e-6)
        # With the constant itself in place of that mean, the rows of R V R' are nearly collinear.
        null = np.r_[null[0] - origin[:2] @ null[1:], null[1:] / scale[:2]]
        assert WALD(fit, np.eye(3), null) == pytest.approx(expected, rel=1e-6)


@pytest.mark.parametrize("name", cases(*FITS))
@given(scale=UNITS, origin=UNITS)
def test_collinear_regressors_are_singular_in_any_units(name, scale, origin):
    x, z = in_units(scale, origin)
    x[:, 2] = (VARIABLES[:, 0] + origin[1]) * scale[1]
    assert compiled_with_reference(name)[0](x, z).status == Status.SINGULAR


@pytest.mark.parametrize("name", cases("ols", "poisson", "minimize", "exact gmm"))
def test_a_quadratic_in_five_years_is_not_singular(name):
    years = np.arange(N) % 5 - 2.0
    fit_of = compiled_with_reference(name)[0]
    centred, raw = (fit_of(np.vander(years + origin, 3, True), Z) for origin in (0, 2017))
    assert raw.status == Status.OK
    assert raw.coefficients[2] == pytest.approx(float(centred.coefficients[2]), rel=1e-7)


@pytest.mark.parametrize("name", ["ols", "poisson", "exact gmm"])
@pytest.mark.built_in
def test_a_cubic_trend_in_calendar_years_has_the_joint_test_of_centred_years(name):
    def terms(x, beta):
        return COUNT * (x @ beta) - jnp.exp(x @ beta)

    def moments(x, beta):
        return x * (COUNT - jnp.exp(x @ beta))[:, None]

    ours = {
        "ols": lambda x: numerics.ols(COUNT, x, errors="HC0"),
        "poisson": lambda x: numerics.maximum_likelihood(lambda b: terms(x, b), np.zeros(4)),
        "exact gmm": lambda x: numerics.gmm(lambda b: moments(x, b), np.zeros(4)),
    }[name]
    years, trend = np.arange(N) % 31 - 15.0, np.eye(4)[1:]
    model = (sm.OLS if name == "ols" else sm.Poisson)(COUNT, np.vander(years, 4, True))
    statistic = model.fit(cov_type="HC0").wald_test(trend, use_f=False, scalar=True).statistic
    expected = stats.f.sf(statistic / 3, 3, N - 4) if name == "ols" else stats.chi2.sf(statistic, 3)
    fit = jax.jit(ours)(np.vander(years + 2005, 4, True))
    assert WALD(fit, trend) == pytest.approx(expected, rel=1e-5)


def test_a_joint_test_is_nan_for_redundant_restrictions_or_too_few_clusters():
    fit = compiled_with_reference("ols")[0](*in_units(np.array([1e-5, 1e5, 1, 1]), 2000))
    for restrictions in ([[0, 1, 0], [0, 1, 0.3], [0, 0, 1]], np.zeros((3, 3)), np.eye(4, 3)):
        assert np.isnan(WALD(fit, np.array(restrictions)))
    clustered = jax.jit(lambda: numerics.ols(Y, X, cluster=np.arange(N) % 3))()
    assert np.isnan(WALD(clustered, np.eye(3)))


def test_a_joint_test_follows_a_replaced_covariance():
    fit = compiled_with_reference("ols")[0](X, Z)
    wider = dataclasses.replace(fit, covariance=4 * fit.covariance)
    assert WALD(wider, np.eye(3)[1]) == pytest.approx(float(wider.p_value()[1]), rel=1e-10)


def test_a_full_set_of_dummies_serves_as_the_constant():
    years, dummies = np.arange(N) % 5 - 2.0, np.eye(8)[np.arange(N) % 8]
    fit = jax.jit(numerics.ols)(Y, np.c_[dummies, years + 2017, (years + 2017) ** 2])
    other = sm.OLS(Y, np.c_[dummies, years, years**2]).fit()
    assert fit.coefficients[-1] == pytest.approx(other.params[-1], rel=1e-7)
    assert fit.std_error[-1] == pytest.approx(other.bse[-1], rel=1e-7)


def probit_terms(y, x, beta):
    """As it is often written, with a probability that rounds to one."""
    probability = jax.scipy.stats.norm.cdf(x @ beta)
    return y * jnp.log(probability) + (1 - y) * jnp.log(1 - probability)


def logit_gmm(y, x, z):
    return numerics.gmm(lambda b: z * (y - jax.nn.sigmoid(x @ b))[:, None], START)


SEARCHES = {
    "logit": lambda y, x: numerics.maximum_likelihood(lambda b: logit_terms(y, x, b), START),
    "probit": lambda y, x: numerics.maximum_likelihood(lambda b: probit_terms(y, x, b), START),
    "minimize": lambda y, x: numerics.minimize(lambda b: -logit_terms(y, x, b).sum(), START),
    "exact gmm": lambda y, x: logit_gmm(y, x, x),
    "overidentified gmm": lambda y, x: logit_gmm(y, x, jnp.c_[x, VARIABLES[:, 3]]),
}


@pytest.mark.parametrize("name", SEARCHES)
@pytest.mark.monte_carlo
def test_separation_is_never_ok_in_any_units(name):
    rng, samples = np.random.default_rng(1), 100
    x = np.stack([np.c_[rng.normal(size=N), np.arange(N) < 10] for _ in range(samples)])
    overlapping = 1.0 * (x[..., 0] / 2 + rng.normal(size=(samples, N)) > 0)
    overlapping[:, :10] = np.arange(10) % 2
    by_the_dummy, complete = np.maximum(overlapping, x[..., 1]), 1.0 * (x[..., 0] > 0)
    scale, origin = 10 ** rng.uniform(-6, 6, (2, samples, 1, 2))
    x = np.concatenate([np.ones((samples, N, 1)), (x + origin) * scale], axis=2)

    status = jax.jit(jax.vmap(lambda y, x: SEARCHES[name](y, x).status))
    assert (status(overlapping, x) == Status.OK).all()
    assert (status(by_the_dummy, x) != Status.OK).all()
    assert (status(complete, x) != Status.OK).all()


@pytest.mark.parametrize(
    ("function", "start", "status"),
    [
        (lambda b: jnp.exp(-b[0]), [0.0], Status.NOT_CONVERGED),
        (lambda b: b[0] ** 3, [1.0], Status.NOT_CONVERGED),
        (lambda b: ((Y - b[0] * b[1] * X[:, 1]) ** 2).sum(), [1.0, 0.5], Status.SINGULAR),
        (lambda b: ((Y - b[0] / b[1] * X[:, 1]) ** 2).sum(), [1.0, 0.5], Status.SINGULAR),
        (lambda b: ((b - 1) ** 4).sum(), [0.0, 3.0], Status.OK),
    ],
    ids=["levels off", "inflection", "curved valley", "straight valley", "quartic"],
)
@pytest.mark.built_in
def test_a_vanishing_gradient_is_ok_only_at_a_strict_minimum(function, start, status):
    assert jax.jit(lambda: numerics.minimize(function, start))().status == status


@pytest.mark.built_in
def test_a_normal_likelihood_finds_an_outcome_in_any_units():
    @jax.jit
    def fit(y):
        return numerics.maximum_likelihood(
            lambda b: -b[3] - ((y - X @ b[:3]) / jnp.exp(b[3])) ** 2 / 2, np.zeros(4)
        )

    for y in (Y, 1e-6 * Y, 1e6 * Y, 1e6 + Y):
        np.testing.assert_allclose(fit(y).coefficients[:3], sm.OLS(y, X).fit().params, rtol=1e-7)


@pytest.mark.built_in
def test_a_bound_holds_on_the_slope_of_a_regressor_far_from_zero():
    x = X + np.array([0, 2e5, 0])
    found = jax.jit(
        lambda: numerics.minimize(
            lambda b: ((Y - x @ b) ** 2).sum(), START, bounds=(-np.inf, [np.inf, 0.1, np.inf])
        )
    )()
    other = sm.OLS(Y - 0.1 * X[:, 1], X[:, [0, 2]]).fit()
    assert found.status == Status.OK and found.on_boundary
    np.testing.assert_allclose(found.point[1:], [0.1, other.params[1]], rtol=1e-8)
