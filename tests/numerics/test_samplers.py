"""Each sampler against SciPy's law, in the body and far into the tails."""

import itertools

import jax
import numpy as np
import pytest
from scipy import stats

from mcsim import TraceError, numerics
from mcsim.engine.checks.slow_samplers import SamplerAdvice
from mcsim.engine.compiled.compiling import compile_for
from mcsim.store.rows import RowStore
from mcsim.study.options import Options
from mcsim.study.plan import make_plan
from mcsim.study.sweep import Cell
from tests.toys import Mean, Normal, estimator_from, run

N = 400_000
KEY = jax.random.key(0)
TAILS = np.array([2e-5, 1e-4, 1e-3, 1e-2])
LEVELS = np.concatenate([TAILS, np.linspace(0.05, 0.95, 19), 1 - TAILS[::-1]])


def compiled(function, *arguments):
    return compile_for(jax.devices()[0], function, KEY, *arguments)


def assert_fits(draws, law):
    """A chi-square test on bins that reach 1 in 50,000 on each side, and one of independence."""
    draws = np.asarray(draws).ravel()
    edges = np.unique(law.ppf(LEVELS))
    expected = np.diff([0, *law.cdf(edges), 1]) * len(draws)
    observed = np.bincount(np.searchsorted(edges, draws), minlength=len(expected))
    assert np.isfinite(draws).all() and not observed[expected == 0].any()
    possible = expected > 0
    assert stats.chisquare(observed[possible], expected[possible]).pvalue > 1e-4
    above = draws > edges[len(edges) // 2 - 1]
    for lag in (1, len(draws) // 2):
        assert abs(np.corrcoef(above[lag:], above[:-lag])[0, 1]) < 4 / (len(draws) - lag) ** 0.5


LAWS = {
    "t": (stats.t, [(1,), (2.5,), (30,), (1e9,)], [(0,), (-1,)]),
    "gamma": (stats.gamma, [(0.05,), (0.99,), (1,), (2.5,), (1e4,)], [(0,), (np.inf,)]),
    "beta": (stats.beta, [(0.5, 0.5), (2, 3), (0.1, 30)], [(1, -1)]),
    "poisson": (stats.poisson, [(0.01,), (3,), (64,), (64.1,), (1e7,)], [(-1,), (np.nan,)]),
    "binomial": (
        stats.binom,
        [(1, 0.3), (20, 0.9), (128, 0.5), (130, 0.5), (10**6, 1e-5), (10**6, 0.999)],
        [(2.5, 0.5), (3, 1.1)],
    ),
}


@pytest.mark.parametrize("name", LAWS)
@pytest.mark.monte_carlo
def test_a_law_fits_with_one_value_of_its_parameters_and_with_many(name):
    (law, cases, impossible), sampler = LAWS[name], getattr(numerics, name)
    cases, impossible = np.array(cases, float), np.array(impossible, float)

    def in_a_batch(key, parameters):
        return jax.vmap(lambda key: sampler(key, *parameters, 100))(jax.random.split(key, N // 100))

    program = compiled(in_a_batch, cases[0])
    for case in cases:
        assert_fits(program(KEY, case), law(*case))
    columns = np.concatenate([cases, impossible]).T
    mixed = compiled(lambda key, own: sampler(key, *own, (N // 4, own.shape[1])), columns)(
        KEY, columns
    )
    for draws, case in zip(np.asarray(mixed).T, cases, strict=False):
        assert_fits(draws, law(*case))
    assert np.isnan(mixed[:, len(cases) :]).all()


@pytest.mark.monte_carlo
def test_limiting_cases_and_the_chi_square():
    def draw(key):
        counts = numerics.binomial(key, np.array([0, 7, 7]), np.array([0.5, 0, 1]))
        return counts, numerics.chisquare(key, 3, N)

    counts, squares = compiled(draw)(KEY)
    assert counts.tolist() == [0, 0, 7]
    assert_fits(squares, stats.chi2(3))


@pytest.mark.parametrize("high", [4, 101, 2**14 - 2, 3 * 2**30])
def test_integers_are_uniform(high):
    assert_fits(
        compiled(lambda key: numerics.integers(key, N + 1, -2, high))(KEY), stats.randint(-2, high)
    )


@pytest.mark.monte_carlo
def test_signs_and_weighted_choices():
    few, many = stats.binom(6, 0.3), stats.binom(60, 0.3)

    def draw(key):
        weighted = [
            numerics.choice(key, 1 + n, N, p=3 * law.pmf(range(1 + n)))
            for n, law in ((6, few), (60, many))
        ]
        return numerics.signs(key, (N // 5, 5)), *weighted

    signs, *chosen = compiled(draw)(KEY)
    assert_fits((signs + 1) / 2, stats.bernoulli(0.5))
    assert_fits(chosen[0], few)
    assert_fits(chosen[1], many)


@pytest.mark.monte_carlo
def test_every_order_is_as_likely_as_it_should_be():
    weights = np.array([0.1, 0.2, 0.3, 0.4])

    def draw(key):
        return numerics.permutation(key, np.arange(4)), numerics.choice(key, 4, 4, False, weights)

    plain, weighted = compiled(lambda key: jax.vmap(draw)(jax.random.split(key, 50_000)))(KEY)
    orders = np.array(list(itertools.permutations(range(4))))
    in_turn = (weights[orders] / weights[orders][:, ::-1].cumsum(axis=1)[:, ::-1]).prod(axis=1)
    for draws, chances in ((plain, np.full(24, 1 / 24)), (weighted, in_turn)):
        seen, counts = np.unique(draws, axis=0, return_counts=True)
        np.testing.assert_array_equal(seen, orders)
        assert stats.chisquare(counts, 50_000 * chances).pvalue > 1e-4


def test_normal_vectors_have_their_covariance_also_if_it_is_singular():
    loadings, mean = np.array([[1.0, 0], [0.5, 2], [1e4, 0]]), np.array([1.0, 2, 3])
    program = compiled(lambda key, cov: numerics.multivariate_normal(key, mean, cov, N), np.eye(3))
    draws = np.asarray(program(KEY, loadings @ loadings.T)) - mean
    np.testing.assert_allclose(draws[:, 2], 1e4 * draws[:, 0], atol=1e-6)
    assert_fits(draws[:, 1] - draws[:, 0], stats.norm(0, 4.25**0.5))
    assert np.isnan(program(KEY, np.ones((3, 3)) - 0.5 * np.eye(3))).all()


@pytest.mark.parametrize(
    ("draw", "message"),
    [
        (lambda: numerics.integers(KEY, 3, 5, 5), "from 1 to"),
        (lambda: numerics.integers(KEY, 1, 7, 100), "must be a tuple"),
        (lambda: numerics.t(KEY, (200,)), "looks like a shape"),
        (lambda: numerics.binomial(KEY, 0.3, 10, 5), "n must be a whole number"),
        (lambda: numerics.poisson(KEY, 1e15), "from 0 to 1e12"),
        (lambda: numerics.multivariate_normal(KEY, np.ones(2), np.tri(2)), "symmetric"),
        (lambda: numerics.choice(KEY, 3, 2, False, [0.0, 0.0, 1.0]), "at least 2 above 0"),
        (lambda: numerics.choice(KEY, 3, 5, np.ones(3)), "p=weights"),
        (lambda: numerics.permutation(KEY, 5.0), "Python integer"),
        (lambda: numerics.choice(KEY, 3, 4, replace=False), "cannot choose 4 of 3"),
        (lambda: numerics.choice(KEY, 3, p=np.ones(2)), "p must have shape"),
        (lambda: numerics.gamma(KEY, np.ones((2, 3)), 3), "do not fit"),
        (lambda: numerics.gamma(KEY, np.inf, 3), "finite"),
        (lambda: numerics.normal(jax.random.split(KEY, 4), 2), "one key"),
        (lambda: numerics.signs(jax.random.split(KEY, 2), 128), "one key"),
    ],
)
def test_impossible_requests_are_refused(draw, message):
    with pytest.raises(ValueError, match=message):
        draw()


def test_limits_may_be_narrow_integers_and_weights_a_tuple():
    narrow = numerics.integers(KEY, (50,), np.int8(-100), np.int8(100))
    np.testing.assert_array_equal(narrow, numerics.integers(KEY, (50,), -100, 100))
    np.testing.assert_array_equal(numerics.choice(KEY, 3, 5, p=(0, 4, 0)), [1] * 5)


def test_impossible_traced_weights_give_no_plausible_draw():
    draw = jax.jit(lambda p: numerics.choice(KEY, np.arange(3.0), 4, p=p))
    assert np.isnan(draw(np.array([-0.5, 0.5, 1]))).all() and np.isnan(draw(np.zeros(3))).all()
    assert (draw(np.array([0.0, 0, 2])) == 2).all() and numerics.normal(KEY, 5).shape == (5,)


def test_a_refusal_names_the_users_line_and_no_other_way_to_run_it():
    with pytest.raises(
        TraceError, match=r"test_samplers.py(?s:.*)df must be above 0, but it is -1"
    ):
        run(None, {"it": estimator_from(lambda data: numerics.t(KEY, -1))})


@pytest.mark.parametrize("module", [jax.random, numerics])
def test_a_long_run_in_a_slow_sampler_of_jax_says_once_which_to_use(module, caplog):
    class Counts(Normal):
        def simulate(self, key):
            return {
                "x": jax.lax.map(lambda k: module.poisson(k, 3.0, (50,)), jax.random.split(key, 20))
            }

    plan = make_plan([Cell(Counts(), {"mean": Mean()}, None, 0)], Options(10**6), {})
    jobs, advice = plan.jobs(plan.wanted(plan.manifest.cells), RowStore()), SamplerAdvice()
    advice.consider(list(jobs), pace=1e6)  # over in a second
    advice.consider(elsewhere := list(jobs), pace=10)  # its time goes elsewhere
    assert elsewhere and not caplog.records
    for each in [list(jobs), list(jobs)]:
        advice.consider(each, pace=1e4)
    assert caplog.text.count("mcsim.numerics.poisson") == (module is jax.random)
