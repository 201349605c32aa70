"""Beginners' mistakes are named before anything compiles, and sound code passes in silence."""

import random
import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from jax.random import fold_in, normal, split, uniform
from scipy import stats

import mcsim
from mcsim.engine.checks import key_flow
from mcsim.engine.trace import tracing
from mcsim.study.options import Options
from mcsim.study.plan import make_plan
from mcsim.study.sweep import Cell
from tests.toys import Jittered, Mean, Normal, estimator_from, run

SHARED = np.random.default_rng(0)


def design_from(function):
    class Mine(mcsim.Design):
        def simulate(self, key):
            return {"x": jnp.zeros(3) + jnp.sum(function(key))}

        def truth(self):
            return {"mu": 0.0}

    return Mine()


def warnings_of(design, estimator=None):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        make_plan([Cell(design, {"it": estimator or Mean()}, None, 0)], Options(), {})
    return [str(warning.message) for warning in caught]


def refusal_of(design, estimator=None):
    with pytest.raises(mcsim.TraceError) as caught:
        warnings_of(design, estimator)
    return str(caught.value)


@jax.jit
def jitted_with_numpy(x):
    return x + np.random.normal()


def reseeded():
    np.random.seed(1)
    return np.random.normal(size=3)


@pytest.mark.parametrize(
    ("draw", "line"),
    [
        (lambda: np.random.normal(size=3), "np.random.normal(size=3)"),
        (lambda: np.random.randint(10**9) < 0, "randint"),
        (lambda: np.random.default_rng().normal(), "default_rng()"),
        (lambda: SHARED.normal(), "SHARED"),
        (lambda: stats.t.rvs(5), "stats.t.rvs"),
        (lambda: random.gauss(0, 1), "random.gauss"),
        (lambda: jitted_with_numpy(0.0), "return x + np.random"),
    ],
)
def test_frozen_random_numbers_are_named_with_their_line(draw, line):
    message = refusal_of(design_from(lambda key: normal(key) + draw()))
    assert "every replication gets the same" in message and "test_mistakes.py" in message
    assert line in message.partition("`")[2].partition("`")[0]


def test_frozen_numbers_in_a_helper_that_jax_has_traced_before_are_refused_every_time():
    design = design_from(lambda key: jitted_with_numpy(normal(key, (7,))))
    design.simulate(jax.random.key(0))
    assert refusal_of(design) == refusal_of(design)


@pytest.mark.parametrize(
    "draw",
    [
        lambda: np.random.default_rng(1).normal(size=3),
        lambda: stats.t.rvs(5, random_state=1),
        lambda: normal(jax.random.key(1), (3,)),
        reseeded,
    ],
)
def test_regressors_fixed_by_a_seed_pass(draw):
    assert warnings_of(design_from(lambda key: normal(key) + draw())) == []


def test_looking_for_frozen_numbers_leaves_the_generator_where_the_code_left_it():
    np.random.seed(5)
    expected = np.random.normal(size=2)
    np.random.seed(5)
    refusal_of(design_from(lambda key: normal(key) + np.random.normal()))
    assert np.random.normal() == expected[1]


def test_an_estimators_frozen_bootstrap_is_refused():
    class Bootstrap(mcsim.Estimator):
        def fit(self, data, key):
            means = data["x"][np.random.randint(20, size=(9, 20))].mean(axis=1)
            return mcsim.Estimate({"mu": data["x"].mean()}, {"mu": means.std()})

    assert refusal_of(Normal(), Bootstrap()).startswith("Bootstrap.fit draws from NumPy")


def carried(step):
    return lambda key: lax.fori_loop(0, 3, lambda i, c: step(i, *c), (key, 0.0))[1]


REUSES = {
    "plain": lambda key: uniform(key) + normal(key, (3,)),
    "ours": lambda key: mcsim.numerics.normal(key, (3,)) + normal(key),
    "subkey": lambda key: normal((keys := split(key))[0]) + normal(keys[0]),
    "two_splits": lambda key: normal(split(key)[1]) + normal(split(key, 3)[1]),
    "unpacked": lambda key: sum(normal(a) for a, _ in [split(key), split(key)]),
    "fold_and_split": lambda key: normal(split(key)[1]) + normal(fold_in(key, 1)),
    "randint": lambda key: jax.random.randint(key, (), 0, 9) + jax.random.randint(key, (), 0, 5),
    "gamma": lambda key: jax.random.gamma(key, 1.0) + jax.random.gamma(key, 2.0),
    "jit": lambda key: jax.jit(lambda k: normal(k))(key) + normal(key),
    "python_loop": lambda key: sum(normal(key) for _ in range(2)),
    "scan": lambda key: lax.scan(lambda y, _: (y + normal(key), y), 0.0, length=5)[0],
    "carry": carried(lambda i, key, y: (key, y + normal(split(key)[1]))),
    "while": lambda key: lax.while_loop(lambda y: y < 1, lambda y: y + uniform(key), 0.0),
    "after_cond": lambda key: lax.cond(normal(key) > 0, normal, lambda _: 0.0, key),
    "vmap": lambda key: jax.vmap(lambda k: normal(k) + uniform(k))(split(key, 3)),
}
SOUND = {
    "split": lambda key: sum(map(normal, split(key, 3))),
    "fold": lambda key: normal(key) + normal(fold_in(key, 0)) + normal(fold_in(key, 1)),
    "clone": lambda key: normal(key) + normal(jax.random.clone(key)),
    "poisson": lambda key: jax.random.poisson(key, 3.0),
    "binomial": lambda key: jax.random.binomial(key, 9, 0.3),
    "others": lambda key: sum(
        draw(each).sum()
        for each, draw in zip(
            split(key, 4),
            [
                lambda k: jax.random.t(k, 3.0),
                lambda k: jax.random.beta(k, 1.0, 2.0),
                lambda k: jax.random.permutation(k, 5000),
                lambda k: jax.random.choice(k, 9, (3,), replace=False),
            ],
            strict=True,
        )
    ),
    "map": lambda key: lax.map(normal, split(key, 7), batch_size=3),
    "counter": carried(lambda i, key, y: (key, y + normal(fold_in(key, i)))),
    "indexed": lambda key: lax.map(lambda i: normal(split(key, 3)[i]), jnp.arange(3)),
    "chain": carried(lambda i, key, y: (split(key)[0], y + normal(split(key)[1]))),
    "cond": lambda key: lax.cond(normal(split(key)[0]) > 0, normal, uniform, split(key)[1]),
    "one_turn": lambda key: lax.scan(lambda y, _: (y + normal(key), y), 0.0, length=1)[0],
    "grid": lambda key: jax.vmap(jax.vmap(normal))(split(key, (2, 3)).T),
}


@pytest.mark.parametrize("name", REUSES)
def test_a_reused_key_is_named_with_its_line(name):
    message = refusal_of(design_from(REUSES[name]))
    assert "draws from one key twice" in message and f'"{name}"' in message


def test_a_key_that_vmap_closes_over_is_refused_unless_it_is_cloned():
    def rows(key):
        return jax.vmap(lambda row: row + normal(key(), (3,)))(jnp.zeros((4, 3)))

    assert "not mapped over" in refusal_of(design_from(lambda key: rows(lambda: key)))
    assert warnings_of(design_from(lambda key: rows(lambda: jax.random.clone(key)))) == []


@pytest.mark.parametrize("name", SOUND)
def test_sound_uses_of_a_key_pass(name):
    assert warnings_of(design_from(SOUND[name])) == []


def test_a_key_that_is_passed_to_a_helper_twice_is_named_where_it_is_passed():
    def noise(key):
        return normal(key)

    class Twice(mcsim.Estimator):
        def fit(self, data, key):
            first = noise(key)
            second = noise(key)
            return mcsim.Estimate({"mu": first + second})

    message = refusal_of(Normal(), Twice())
    assert message.startswith("Twice.fit") and "`first = " in message and "`second = " in message


@pytest.mark.parametrize("name", mcsim.designs.__all__)
def test_no_built_in_design_reuses_a_key(name):
    if name != "FittedPanel":  # it has no defaults
        traced = tracing.trace_design(getattr(mcsim.designs, name)())
        assert not any(key_flow.reused_keys(traced.jaxpr))


@pytest.mark.parametrize(
    "draw",
    [
        lambda key: np.random.default_rng(0).normal(size=3),
        lambda key: normal(jax.random.key(0)),
        jax.jit(lambda key: (normal(key), 1.0)[1]),
    ],
)
def test_a_sample_that_ignores_its_key_is_refused_unless_an_estimator_is_random(draw):
    with pytest.raises(mcsim.TraceError, match=r"test_mistakes.py:\d+ .* does not use its key"):
        warnings_of(design_from(draw))
    assert "does not use its key" in warnings_of(design_from(draw), Jittered())[-1]


def test_a_sample_that_is_all_frozen_is_refused_also_if_an_estimator_is_random():
    design = design_from(lambda key: np.random.normal(size=3))
    assert "draws from NumPy" in refusal_of(design) and "NumPy" in refusal_of(design, Jittered())


def test_a_default_that_the_class_body_derived_is_named_once_it_is_stale():
    class Derived(Normal):
        rho: float = 0.0
        sd: float = (1 - rho**2) ** -0.5

    assert warnings_of(Derived()) == warnings_of(Derived(rho=0.5, sd=2.0)) == []
    (message,) = warnings_of(Derived(rho=0.5))
    assert "Derived.sd was computed from the default of rho" in message


def test_a_sample_of_float32_is_named():
    class Single(Normal):
        def simulate(self, key):
            return {"x": normal(key, (3,), jnp.float32)}

    (message,) = warnings_of(Single())
    assert "returns float32 data" in message


@pytest.mark.parametrize(
    ("names", "warned"), [(["Mu"], True), (["b"], True), (["mu", "b"], False), ([], False)]
)
def test_estimates_that_match_no_truth_are_named(names, warned):
    class Named(mcsim.Estimator):
        def fit(self, data, key):
            return mcsim.Estimate(dict.fromkeys(names, 0.0))

    assert ["Normal has 'mu'" in each for each in warnings_of(Normal(), Named())] == [True] * warned


def test_a_set_that_returns_its_p_value_is_named():
    def with_set(grid):
        region = mcsim.ConfidenceSet("set", ["mu"], lambda point: jnp.exp(-point[0]), grid)
        return estimator_from(lambda data: mcsim.Estimate({"mu": 0.0}, confidence_set=region))

    assert "accepts returns a number" in warnings_of(Normal(), with_set(None))[0]
    with pytest.raises(mcsim.TraceError, match="accepts returns a number"):
        warnings_of(Normal(), with_set({"mu": [0.0]}))


def test_an_error_that_is_always_nan_is_named(tmp_path):
    broken = estimator_from(lambda data: mcsim.Estimate({"mu": 0.0}, {"mu": jnp.sqrt(-1.0)}))
    with pytest.warns(UserWarning, match="standard error of 'mu' from the estimator 'it'"):
        run(None, {"it": broken}, out=tmp_path)
    assert "always NaN" in mcsim.report.table(mcsim.load(tmp_path)).notes[-1]


def test_a_method_as_the_body_of_a_loop_is_explained():
    class Walk(Normal):
        def advance(self, level, shock):
            return level + self.sd * shock, level

        def simulate(self, key):
            return {"x": jax.lax.scan(self.advance, 0.0, jax.random.normal(key, (5,)))[1]}

    with pytest.raises(mcsim.TraceError, match="Wrap it"):
        run(Walk())
