import jax
import jax.numpy as jnp
import numpy as np
import pytest
import statsmodels.api as sm
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays
from linearmodels.iv import IV2SLS, IVGMM
from scipy import optimize, stats

from mcsim.estimators._minima import SelectionRule
from mcsim.estimators.one_proxy._law_of_motion import _solve_implicitly
from mcsim.numerics import bases, elementary, regress, solvers, sorting, two_step
from mcsim.numerics.inequalities import InequalityTest, multiplier_draws
from mcsim.numerics.inversion import invert_polynomial
from mcsim.numerics.linalg import interaction_gram
from mcsim.numerics.p_values import counted_chisquare_p_value
from mcsim.numerics.random import basic
from mcsim.numerics.regression import binary_choice

KEY = jax.random.key(0)

# Outside a jit, JAX compiles every operation on its own, which takes far longer.
quantiles, invert = jax.jit(sorting.quantiles), jax.jit(invert_polynomial)
chisquare_tail = jax.jit(counted_chisquare_p_value, static_argnums=2)


@jax.jit
def regression(y, x, instruments=None):
    fit = regress(y, x, instruments=instruments)
    return vars(fit) | {"std_error": fit.std_error, "first_stage_f": fit.first_stage_f}


def test_our_random_bits_are_those_of_jax():
    np.testing.assert_array_equal(
        basic.random_bits(KEY, 1001), jax.random.bits(KEY, (1001,), jnp.uint64)
    )


def test_normal_draws_are_normal_into_the_tails_and_independent_within_pairs():
    draws = np.asarray(basic.normal(KEY, (2, 1_000_000)))
    assert all(stats.kstest(half, "norm").pvalue > 0.001 for half in draws)
    assert (
        stats.binomtest(int((abs(draws) > 4).sum()), draws.size, 2 * stats.norm.sf(4)).pvalue
        > 0.001
    )
    for transform in (np.asarray, np.square, np.sign):
        assert abs(np.corrcoef(transform(draws))[0, 1]) < 3.5e-3


@given(st.floats(1e-300, 1e300), st.floats(-np.pi / 2, np.pi / 2))
def test_elementary_functions_match_numpy(x, angle):
    assert float(elementary.log(jnp.array(x))) == pytest.approx(np.log(x), rel=1e-15, abs=1e-16)
    assert np.allclose(
        elementary.sine_and_cosine(jnp.array(angle)), (np.sin(angle), np.cos(angle)), 0, 5e-16
    )


@given(
    arrays(float, 12, elements=st.floats(-1e9, 1e9, allow_subnormal=False)),
    arrays(bool, 12).filter(np.any),
)
def test_masked_quantiles_match_numpy(x, mask):
    levels = np.array([0, 0.1, 0.5, 1])
    np.testing.assert_allclose(
        quantiles(x, mask, levels),
        np.quantile(x[mask], levels),
        atol=1e-6,
    )


by_search = jax.jit(sorting._by_search)


@given(arrays(float, (2, 12), elements=st.floats(allow_subnormal=False)))
def test_order_statistics_by_search_are_those_of_a_sort(x):
    below, above = by_search(x, np.arange(12))
    np.testing.assert_array_equal(below, np.sort(x))
    np.testing.assert_array_equal(above[:, :-1], np.sort(x)[:, 1:])


def test_quantiles_of_long_rows_match_numpy():
    rng, levels = np.random.default_rng(0), np.array([0, 0.1, 0.5, 1])
    x = np.stack([rng.standard_cauchy(900), rng.integers(-2, 3, 900)])
    for mask in (rng.random(900) < 0.7, np.full(900, True), np.arange(900) == 5):
        expected = np.quantile(x[:, mask], levels, axis=1).T
        np.testing.assert_allclose(quantiles(x, mask, levels), expected, rtol=1e-13)


@pytest.fixture
def iv_data():
    rng = np.random.default_rng(0)
    z, u = rng.normal(3, 1, (4, 300)), rng.normal(size=300)
    x = rng.normal(size=(2, 4)) @ z + u + rng.normal(size=(2, 300))
    return 1 + x[0] - x[1] + u * z[0] / 3, x, z


def test_two_stage_least_squares_matches_linearmodels(iv_data):
    y, x, z = iv_data
    ours = regression(y, x, z)
    theirs = IV2SLS(y, np.ones(len(y)), x.T, z.T).fit(cov_type="robust")
    np.testing.assert_allclose(ours["coefficients"], theirs.params, atol=1e-9)
    np.testing.assert_allclose(ours["std_error"], theirs.std_errors, atol=1e-9)
    strength = [sm.OLS(each, sm.add_constant(z.T)).fit().fvalue for each in x]
    np.testing.assert_allclose(ours["first_stage_f"], strength, rtol=1e-9)


@pytest.mark.parametrize(
    "second", [lambda x: 3 * x + 0.1, lambda x: 0 * x + 0.1, lambda x: x * (1 + 1e-15)]
)
def test_collinear_regressors_are_singular(iv_data, second):
    y, x, z = iv_data
    collinear = np.stack([x[0], second(x[0])])
    assert regression(y, collinear)["singular"]
    assert regression(y, collinear, z)["singular"]
    assert not regression(y, x * [[1e9], [1e-9]])["singular"]


def test_two_step_gmm_matches_linearmodels(iv_data):
    y, x, z = iv_data
    regressors, instruments = (sm.add_constant(each.T) for each in (x, z))
    orthonormal = np.linalg.qr(instruments)[0].T

    def by_row(point):
        return orthonormal * (y - regressors @ point)

    ours = jax.jit(
        lambda: vars(
            two_step.two_step_gmm(
                lambda p: by_row(p).sum(1),
                by_row,
                jnp.zeros((1, 3)),
                SelectionRule(lambda p: 0 * p),
            )
        )
    )()
    theirs = IVGMM(y, np.ones(len(y)), x.T, z.T).fit()
    np.testing.assert_allclose(ours["point"], theirs.params, atol=1e-6)
    np.testing.assert_allclose(two_step.std_error(ours["influence"]), theirs.std_errors, rtol=1e-3)
    assert float(two_step.GmmFit(**ours).j_p_value) == pytest.approx(theirs.j_stat.pval, abs=1e-6)


@pytest.mark.parametrize(("link", "model"), [("logit", sm.Logit), ("probit", sm.Probit)])
def test_binary_choice_matches_statsmodels(iv_data, link, model):
    y, x, _ = iv_data
    outcome, regressors = y > np.median(y), sm.add_constant(x[0])
    probability, converged = jax.jit(binary_choice, static_argnums=3)(
        outcome, regressors.T, np.ones(300), link
    )
    assert converged
    np.testing.assert_allclose(
        probability, model(outcome, regressors).fit(disp=0).predict(), atol=1e-6
    )


def rosenbrock(p):
    return [10 * (p[1] - p[0] ** 2), 1 - p[0], 0.3 * p[1]]


@jax.jit
def both_searches(start, box):
    return (
        solvers.least_squares(lambda p: jnp.array(rosenbrock(p)), start, box),
        solvers.newton(lambda p: sum(each**2 for each in rosenbrock(p)), start, box),
    )


@pytest.mark.parametrize("upper", [np.inf, 0.5])
def test_searches_find_scipys_minimum_within_a_box(upper):
    start = np.array([-1.2, 0.4])
    theirs = optimize.least_squares(
        rosenbrock, start, bounds=(-2, upper), ftol=1e-15, xtol=1e-15, gtol=1e-15
    )
    for ours in both_searches(start, (-2.0, upper)):
        assert ours.converged
        assert ours.on_boundary == (upper == 0.5)
        np.testing.assert_allclose(ours.point, theirs.x, atol=1e-5)


def test_a_search_that_cannot_succeed_says_so():
    assert not solvers.least_squares(lambda p: p * jnp.nan, jnp.ones(2)).converged
    assert not solvers.newton(lambda p: -p[0], jnp.ones(1)).converged


@given(arrays(float, 3, elements=st.floats(-2, 2)))
def test_index_powers_equal_the_powers_of_the_index(a):
    v, other = np.split(np.random.default_rng(0).normal(size=(4, 5)), [3])
    terms = bases.exponents(2, 3)
    powers = bases.IndexPowers(3, terms)
    expected = [(a @ v) ** p * other[0] ** q for p, q in terms]
    np.testing.assert_allclose(
        powers.loadings(jnp.array(a)) @ powers.basis(v, other), expected, atol=1e-10
    )


@pytest.mark.parametrize("coefficients", [(1, 2), (1, 2, 1e-17), (1, 2, -0.3), (1, 2, 0.1, -0.1)])
def test_inversion_takes_the_increasing_branch(coefficients):
    x = np.linspace(-1.5, 1.5, 7)
    root, missing = invert(
        jnp.array(coefficients, float), jnp.array(np.polyval(coefficients[::-1], x)), 6.0
    )
    np.testing.assert_allclose(root, x, atol=1e-10)
    assert not missing.any()


@pytest.mark.parametrize("coefficients", [(0.0, 2.0, -1.0), (0.0, 3.0, 0.0, -1.0)])
def test_a_target_beyond_the_curve_gives_its_turning_point(coefficients):
    root, missing = invert(jnp.array(coefficients), jnp.array([5.0]), 6.0)
    assert missing.all()
    assert float(root[0]) == pytest.approx(1.0)


def test_multiplier_draws_have_the_law_of_explicit_multipliers():
    rng = np.random.default_rng(0)
    scores = rng.normal(size=(6, 4)) @ rng.exponential(size=(4, 200))
    scores -= scores.mean(axis=1, keepdims=True)
    ours = np.asarray(jax.jit(multiplier_draws, static_argnums=1)(scores @ scores.T, 20_000, KEY))
    assert (
        stats.ks_2samp(ours.max(0), (scores @ rng.normal(size=(200, 20_000))).max(0)).pvalue > 0.001
    )


@pytest.mark.parametrize("selects", [False, True])
def test_screening_a_grid_changes_no_verdict(selects):
    scores = (
        np.random.default_rng(0).normal(size=(2, 8, 300)) + np.array([0.3, -0.3])[:, None, None]
    )

    @jax.jit
    def verdicts(scores, points):
        test = InequalityTest(scores, 0.95, 500, selects, KEY)
        return test.accepts_all(points), jax.vmap(test.accepts)(points)

    screened, plain = verdicts(scores, np.column_stack([np.ones(200), np.linspace(0, 3, 200)]))
    assert 0 < np.count_nonzero(screened) < 200
    np.testing.assert_array_equal(screened, plain)


@given(st.integers(0, 60), st.floats(0, 1400) | st.sampled_from([-1.0, np.inf, np.nan]))
def test_the_finite_sum_is_the_tail_of_the_chi_square(df, statistic):
    ours = chisquare_tail(statistic, df, 60)
    np.testing.assert_allclose(ours, stats.chi2.sf(statistic, df), rtol=1e-11)


@pytest.mark.parametrize(("factors", "terms"), [(1, 2), (3, 7), (4, 2)])
def test_the_gram_of_interactions_is_that_of_their_columns(factors, terms):
    x, z, (weight,) = np.split(
        np.random.default_rng(0).normal(size=(factors + terms + 1, 50)), [factors, -1]
    )
    columns = np.array([a * b for a in x for b in z])
    ours = jax.jit(interaction_gram)(x, z, weight)
    np.testing.assert_allclose(ours, columns * weight @ columns.T, atol=1e-12)


def test_an_implicit_solve_has_the_hessian_of_a_plain_one():
    a, b = np.random.default_rng(0).normal(size=(2, 4, 9))

    def criterion(point, solve):
        x = a + point[0] * b**2 + point[1] ** 2 * a * b
        return jnp.sin(solve(x @ x.T, x[:, 0] * point[1])).sum()

    ours, plain = (
        jax.jit(jax.hessian(criterion), static_argnums=1)(np.array([0.3, -0.7]), solve)
        for solve in (_solve_implicitly, jnp.linalg.solve)
    )
    np.testing.assert_allclose(ours, plain, rtol=1e-10)
