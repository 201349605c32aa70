import jax
import jax.numpy as jnp
import numpy as np
import pytest
import statsmodels.api as sm
from hypothesis import given
from hypothesis import strategies as st
from linearmodels import IV2SLS, IVGMM, IVLIML
from scipy import optimize, stats

import mcsim
from mcsim import Status, numerics

RNG = np.random.default_rng(0)
N = 120
X = sm.add_constant(RNG.normal(size=(N, 2)))
Z, V = RNG.normal(size=(N, 4)), RNG.normal(size=(N, 2))
ENDOGENOUS = Z @ RNG.normal(size=(4, 2)) + V
Y = X @ [1, 0.5, -1] + ENDOGENOUS.sum(1) + V[:, 0] + RNG.normal(size=N) * np.exp(X[:, 1] / 2)
GROUP, WEIGHT = 1000 + 7 * RNG.integers(15, size=N), RNG.uniform(0.5, 2, N)
CHOSE = 1.0 * (X @ [0.2, 1, -0.5] + RNG.logistic(size=N) > 0)
KEY = jax.random.key(0)


def compiled(function, *arguments):
    return jax.jit(function)(*arguments)


def assert_matches(fit, coefficients, covariance):
    assert fit.status == Status.OK
    np.testing.assert_allclose(fit.coefficients, coefficients, rtol=1e-8)
    np.testing.assert_allclose(fit.covariance, covariance, rtol=1e-8, atol=1e-14)


@pytest.mark.parametrize(
    ("ours", "kind", "theirs"),
    [
        ({}, "nonrobust", {}),
        *(({"errors": f"HC{number}"}, f"HC{number}", {}) for number in range(4)),
        ({"cluster": GROUP}, "cluster", {"groups": GROUP}),
        ({"lags": 3}, "HAC", {"maxlags": 3}),
        ({"errors": "newey_west"}, "HAC", {"maxlags": None}),
    ],
)
@pytest.mark.built_in
def test_least_squares_equals_statsmodels(ours, kind, theirs):
    def both(y, x):
        fits = [numerics.ols(y, x, weight=weight, **ours) for weight in (None, WEIGHT)]
        return [(fit, fit.p_value(), fit.wald_p_value(np.eye(3)[1:], 0.1)) for fit in fits]

    for (fit, p, joint), weight in zip(compiled(both, Y, X), (1.0, WEIGHT), strict=True):
        other = sm.WLS(Y, X, weight).fit(cov_type=kind, cov_kwds=theirs, use_t=True)
        assert_matches(fit, other.params, other.cov_params())
        np.testing.assert_allclose(fit.residual, other.resid, atol=1e-12)
        np.testing.assert_allclose(p, other.pvalues, rtol=1e-8)
        assert joint == pytest.approx(other.f_test((np.eye(3)[1:], [0.1, 0.1])).pvalue, rel=1e-8)


def test_traced_labels_and_rows_left_out_change_nothing():
    kept = GROUP[0] != GROUP
    y, x = np.where(kept, Y, np.nan), np.where(kept[:, None], X, np.inf)
    fit = compiled(lambda group: numerics.ols(y, x, cluster=group / 3, weight=kept), GROUP)
    other = sm.OLS(Y[kept], X[kept]).fit(cov_type="cluster", cov_kwds={"groups": GROUP[kept]})
    assert_matches(fit, other.params, other.cov_params())
    assert fit.df == len(set(GROUP)) - 2


OLS = jax.jit(numerics.ols)


@given(st.floats(-1e6, 1e6), st.floats(1e-2, 1e6), st.floats(0.1, 10))
def test_a_slope_does_not_depend_on_the_origin_or_the_units(origin, scale, constant):
    moved = np.column_stack([X[:, 2], np.full(N, constant), (X[:, 1] + origin) * scale])
    fit, plain = jax.device_get((OLS(Y, moved), OLS(Y, X)))
    assert fit.coefficients[2] * scale == pytest.approx(plain.coefficients[1], rel=1e-8)
    assert fit.covariance[2, 2] * scale**2 == pytest.approx(plain.covariance[1, 1], rel=1e-8)


def test_no_constant_is_added_and_a_failed_fit_says_why():
    slope = OLS(Y, X[:, 1]).coefficients
    np.testing.assert_allclose(slope, [X[:, 1] @ Y / (X[:, 1] @ X[:, 1])], rtol=1e-12)
    for x in (X[:, [0, 1, 1]], X[:, [0, 1, 0]] * [1, 1, 0.3]):
        assert OLS(Y, x).status == Status.SINGULAR and np.isnan(OLS(Y, x).coefficients).all()
    assert OLS(Y[:3], X[:3]).status == Status.TOO_FEW_OBSERVATIONS


@pytest.mark.parametrize(
    ("ours", "theirs"),
    [
        ({}, {"cov_type": "unadjusted", "debiased": True}),
        ({"errors": "HC0"}, {"cov_type": "robust"}),
        ({"errors": "HC1"}, {"cov_type": "robust", "debiased": True}),
        ({"cluster": GROUP}, {"cov_type": "clustered", "clusters": GROUP, "debiased": True}),
        ({"lags": 2}, {"cov_type": "kernel", "bandwidth": 2}),
    ],
)
@pytest.mark.built_in
def test_instrumental_variables_equal_linearmodels(ours, theirs):
    data = Y, X, ENDOGENOUS, Z

    def fits(*data):
        weighted = numerics.liml(*data, fuller=1.0, weight=WEIGHT, **ours)
        return numerics.tsls(*data, **ours), numerics.liml(*data, **ours), weighted

    models = IV2SLS(*data), IVLIML(*data), IVLIML(*data, fuller=1, weights=WEIGHT)
    for fit, model in zip(compiled(fits, *data), models, strict=True):
        other = model.fit(**theirs)
        assert_matches(fit, other.params, other.cov)
        assert fit.diagnostics.get("kappa", 1) == pytest.approx(other.kappa, rel=1e-10)


def test_the_first_stage_f_is_that_of_the_excluded_instruments():
    fit = compiled(numerics.tsls, Y, X, ENDOGENOUS[:, 0], Z)
    first = sm.OLS(ENDOGENOUS[:, 0], np.hstack([X, Z])).fit()
    assert fit.diagnostics["first_stage_f"] == pytest.approx(first.f_test(np.eye(7)[3:]).fvalue)
    alone = compiled(numerics.liml, Y, None, ENDOGENOUS[:, 0], Z[:, 0])
    assert alone.coefficients[0] == pytest.approx(Z[:, 0] @ Y / (Z[:, 0] @ ENDOGENOUS[:, 0]))


def logit(y, **options):
    def log_likelihood(beta):
        return jax.nn.log_sigmoid((2 * y - 1) * (X @ beta))

    return numerics.maximum_likelihood(log_likelihood, jnp.zeros(3), **options)


@pytest.mark.parametrize(
    ("ours", "theirs"),
    [
        ({}, {"cov_type": "HC0"}),
        pytest.param({"errors": "hessian"}, {}, marks=pytest.mark.built_in),
        pytest.param(
            {"cluster": GROUP},
            {"cov_type": "cluster", "cov_kwds": {"groups": GROUP}},
            marks=pytest.mark.built_in,
        ),
    ],
)
def test_maximum_likelihood_equals_statsmodels(ours, theirs):
    fit = compiled(lambda y: logit(y, **ours), CHOSE)
    other = sm.Logit(CHOSE, X).fit(disp=False, tol=1e-13, **theirs)
    assert_matches(fit, other.params, other.cov_params())
    assert fit.diagnostics["log_likelihood"] == pytest.approx(other.llf)


@pytest.mark.built_in
def test_a_likelihood_without_a_maximum_has_not_converged():
    def with_dummy(y, dummy):
        x = jnp.column_stack([X, dummy])
        return numerics.maximum_likelihood(
            lambda beta: jax.nn.log_sigmoid((2 * y - 1) * (x @ beta)), jnp.zeros(4)
        ).status

    status = jax.jit(with_dummy)
    assert status(CHOSE, Z[:, 0] > 0) == Status.OK
    assert status(1.0 * (X[:, 1] > 0), Z[:, 0] > 0) == Status.NOT_CONVERGED
    assert status(CHOSE, (Z[:, 0] > 0) & (CHOSE > 0)) == Status.NOT_CONVERGED


@pytest.mark.parametrize(
    ("ours", "kind", "theirs"),
    [
        ({}, "robust", {}),
        ({"cluster": GROUP}, "clustered", {"clusters": GROUP}),
        ({"lags": 2}, "kernel", {"bandwidth": 2}),
    ],
)
@pytest.mark.built_in
def test_gmm_equals_linearmodels(ours, kind, theirs):
    x, z = np.hstack([X, ENDOGENOUS]), np.hstack([X, Z])

    def two_steps(y):
        weight = np.linalg.inv(z.T @ z)
        return numerics.gmm(
            lambda beta: z * (y - x @ beta)[:, None], jnp.zeros(5), first_weight=weight, **ours
        )

    fit = compiled(two_steps, Y)
    other = IVGMM(Y, X, ENDOGENOUS, Z, weight_type=kind, **theirs).fit(cov_type=kind, **theirs)
    assert_matches(fit, other.params, other.cov)
    assert fit.estimate().p_value["J"] == pytest.approx(other.j_stat.pval, rel=1e-8)


@pytest.mark.built_in
def test_three_steps_of_gmm_from_several_starts_equal_linearmodels():
    x, z = np.hstack([X, ENDOGENOUS]), np.hstack([X, Z])

    def three_steps(y):
        return numerics.gmm(
            lambda beta: z * (y - x @ beta)[:, None],
            jnp.eye(2, 5),
            first_weight=np.linalg.inv(z.T @ z),
            steps=3,
        )

    other = IVGMM(Y, X, ENDOGENOUS, Z).fit(iter_limit=3, tol=0)
    assert_matches(compiled(three_steps, Y), other.params, other.cov)


@pytest.mark.built_in
def test_gmm_does_not_depend_on_the_units_of_the_moments():
    @jax.jit
    def fits(origin, scale):
        x = jnp.column_stack([X[:, 0], origin + scale * X[:, 1]])
        z = jnp.column_stack([x, Z[:, 0] / scale])
        exact = numerics.gmm(lambda b: x * (Y - x @ b)[:, None], jnp.zeros(2))
        spare = numerics.gmm(lambda b: z * (CHOSE - jnp.exp(x @ b))[:, None], jnp.zeros(2))
        return exact.coefficients[1] * scale, spare.coefficients[1] * scale, spare.tests["J"]

    plain = fits(0.0, 1.0)
    assert float(plain[0]) == pytest.approx(np.polyfit(X[:, 1], Y, 1)[0], rel=1e-9)
    for units in ((40.0, 10.0), (170.0, 10.0), (2000.0, 10.0), (5e4, 1e4), (0.0, 1e9)):
        np.testing.assert_allclose(fits(*units), plain, rtol=1e-6)


@pytest.mark.built_in
def test_minimize_finds_minima_inside_on_a_bound_and_among_several():
    def valley(point):
        return 100 * (point[1] - point[0] ** 2) ** 2 + (1 - point[0]) ** 2 + 1e3

    search = jax.jit(lambda upper: numerics.minimize(valley, [-1.2, 1.0], bounds=(-5.0, upper)))
    np.testing.assert_allclose(search(5.0).point, 1, rtol=1e-8)
    np.testing.assert_allclose(search(0.5).point, [0.5, 0.25], rtol=1e-8)
    assert search(0.5).on_boundary and not search(5.0).on_boundary and search(0.5).status == 0

    wells = jax.jit(lambda start: numerics.minimize(lambda x: (x**2 - 1) ** 2 + x / 4, start))
    lowest = optimize.brentq(lambda x: 4 * x * (x**2 - 1) + 0.25, -2, -0.9)
    assert wells(np.array([[1.5], [-1.5]])).point[0] == pytest.approx(lowest, rel=1e-10)
    assert compiled(lambda: numerics.minimize(lambda x: -(x @ x), 0.0)).status == Status.SINGULAR


TAILS = jax.jit(
    lambda x, a, b: (
        numerics.t_p_value(x, b),
        numerics.t_p_value(x, b, "less"),
        numerics.f_p_value(x**2, a, b),
        numerics.chisquare_p_value(x**2, a),
        numerics.normal_p_value(x, "greater"),
    )
)


@given(st.floats(-30, 30).map(lambda x: round(x, 9)), st.floats(0.5, 200), st.floats(0.5, 1e5))
def test_p_values_equal_scipys_far_into_the_tails(x, a, b):
    t, square = stats.t(b), x * x
    f = stats.f(a, b)
    f_tail = f.sf(square) if square > 1e-3 else 1 - f.cdf(square)  # SciPy 1.14 loses digits there
    expected = 2 * t.sf(abs(x)), t.cdf(x), f_tail, stats.chi2.sf(square, a)
    np.testing.assert_allclose(TAILS(x, a, b), [*expected, stats.norm.sf(x)], 1e-8, 1e-200)


def test_p_values_at_the_limits():
    assert TAILS(1.0, 1.0, np.inf)[0] == pytest.approx(2 * stats.norm.sf(1))
    assert TAILS(np.inf, 2.0, 3.0)[0] == 0 and np.isnan(TAILS(np.nan, 2.0, 3.0)).all()
    assert np.isnan(TAILS(1.0, 0.0, 0.0)[:4]).all()


@pytest.mark.monte_carlo
def test_each_bootstrap_gives_the_variance_of_a_mean_that_theory_does():
    deviations, draws = Y - Y.mean(), 20_000
    equal = np.arange(N) // 4
    sums = np.bincount(equal, deviations)
    blocks = np.array([np.roll(deviations, -start)[:6].sum() for start in range(N)])

    def bootstraps(key, y, cluster):
        def wild(**options):
            return numerics.wild_bootstrap(
                key, jnp.mean, y, deviations, under_null=False, draws=draws, **options
            )

        return [
            numerics.pairs_bootstrap(key, lambda data: data["y"].mean(), {"y": y}, draws=draws),
            wild(weights="mammen"),
            wild(weights="webb"),
            wild(cluster=equal),
            numerics.cluster_bootstrap(key, lambda w: w @ y / w.sum(), cluster, draws=draws),
            numerics.block_bootstrap(key, jnp.mean, y, length=6, draws=draws),
        ]

    totals = [*[deviations @ deviations] * 3, *[sums @ sums] * 2, (blocks**2).mean() * N / 6]
    for result, total in zip(compiled(bootstraps, KEY, Y, 5 * equal), totals, strict=True):
        spread = total**0.5 / N
        assert result.std_error == pytest.approx(spread, rel=3.5 / (2 * draws) ** 0.5)
        assert result.draws.mean() == pytest.approx(Y.mean(), abs=3.5 * spread / draws**0.5)
        assert result.value == pytest.approx(Y.mean())


def test_the_wild_test_is_the_exact_sign_test_and_counts_its_ties():
    y = np.array([0.9, 1.7, 0.3, 1.1, 0.7])
    result = compiled(
        lambda: numerics.wild_bootstrap(
            KEY, jnp.mean, y, y, under_null=True, weights="rademacher", draws=19_999
        )
    )
    assert result.estimate("mean").p_value["mean"] == pytest.approx(2 / 32, abs=0.006)


def test_resamples_that_fail_are_counted_and_left_out():
    rare = np.column_stack([np.ones(N), np.arange(N) < 2])
    result = compiled(
        lambda: numerics.pairs_bootstrap(KEY, lambda d: numerics.ols(*d).coefficients, (Y, rare))
    )
    estimate = result.estimate(["a", "b"], level=0.9)
    assert estimate.diagnostics["failed_resamples"] / 999 == pytest.approx(np.exp(-2), abs=0.04)
    expected = np.nanquantile(result.draws[:, 1], [0.05, 0.95])
    np.testing.assert_allclose(estimate.interval["b"], expected)


def test_a_result_is_named_in_one_call():
    fit = OLS(Y, X)
    assert fit.estimate([None, "a", "b"]).value == fit.estimate({"a": 1, "b": -1}).value
    assert fit.estimate({"a": 1}).std_error == {"a": fit.std_error[1]}
    released = compiled(lambda: vars(numerics.regress(jnp.asarray(Y), X.T[1:]).estimate()))
    np.testing.assert_allclose(released["value"]["beta"], fit.coefficients)
    assert isinstance(fit.estimate(), mcsim.Estimate) and fit.estimate().df == N - 3


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: numerics.ols(Y, X.T), r"Pass x\.T"),
        (lambda: numerics.ols(Y[:, None], X), r"y\.ravel"),
        (lambda: numerics.ols(Y, [Y, Y]), "column_stack"),
        (lambda: numerics.ols(Y, X, errors="hc3"), "Did you mean HC3"),
        (lambda: numerics.ols(Y, X, errors="HC1", cluster=GROUP), "no effect"),
        (lambda: numerics.ols(Y, X, cluster=GROUP[1:]), "a label for each"),
        (lambda: numerics.tsls(Y, X, ENDOGENOUS, Z[:, 0]), "as many instruments"),
        (lambda: numerics.regress(Y, X.T, weight=WEIGHT[:1]), "weight must have shape"),
        (lambda: numerics.regress(Y, X), r"Pass x\.T"),
        (lambda: numerics.regress(Y, X[:, 1]), r"Pass x\[None\]"),
        (lambda: numerics.regress(Y, X.T, instruments=Z), r"Pass instruments\.T"),
        (lambda: numerics.maximum_likelihood(lambda b: b @ b, [1.0]), "not their sum"),
        (lambda: numerics.gmm(lambda b: jnp.tile(b, 2)[None], [1.0]), "not their mean"),
        (lambda: numerics.minimize(jnp.sum, [1, 1], bounds=[(0, 1), (0, 2)]), r"\(lower, upper\)"),
        (lambda: numerics.pairs_bootstrap(KEY, jnp.sum, (Y, X.T)), "share their first axis"),
        (lambda: numerics.pairs_bootstrap(KEY, lambda _: jnp.mean(Y), Y), "ignores its argument"),
        (lambda: OLS(Y, X).estimate(["a"]), "3 coefficients and 1 names"),
        (lambda: OLS(Y, X).estimate({"a": 3}), "position 3"),
    ],
)
def test_a_wrong_shape_or_option_is_explained(call, message):
    with pytest.raises(ValueError, match=message):
        jax.eval_shape(call)
