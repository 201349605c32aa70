"""Two different computations never share draws."""

import dataclasses
import functools
from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from hypothesis import example, given, settings
from hypothesis import strategies as st
from scipy import stats

import mcsim
from mcsim.engine.identity.contents import contents_of
from tests.toys import Normal, assert_same_draws, on_host, run


class Shifted(mcsim.Design):
    shift: Callable

    def simulate(self, key):
        return {"x": self.shift(jax.random.normal(key, (4,)))}

    def truth(self):
        return {"mu": 0.0}


class Adder(eqx.Module):
    amount: object

    def __call__(self, x):
        return x + self.amount

    def add(self, x):
        return x + self.amount


class StaticAdder(Adder):
    amount: float = eqx.field(static=True)


class Nested(eqx.Module):
    inner: Callable

    def __call__(self, x):
        return self.inner(x)

    def call(self, x):
        return self.inner(x)


class PlainAdder:
    def __init__(self, amount):
        self.amount = amount

    def add(self, x):
        return x + self.amount


def add(amount, x):
    return x + amount


def call(function, x):
    return function(x)


def hosted(function):
    return lambda x: on_host(function, x, x.shape)


def in_a_library_object(amount):
    amounts = iter([amount] * 10**4)
    return hosted(lambda x: x + next(amounts))


ADDERS = [
    Adder,
    StaticAdder,
    lambda a: Adder(a).add,
    lambda a: Adder(np.full(4, a)).add,
    lambda a: Adder(jnp.full(4, a)),
    lambda a: PlainAdder(a).add,
    lambda a: functools.partial(add, a),
    lambda a: jax.tree_util.Partial(add, a),
    lambda a: lambda x: x + a,
    lambda a: lambda x, amounts=np.full(4, a): x + amounts,  # noqa: B008
    lambda a: hosted(lambda x: x + a),
    lambda a: hosted(PlainAdder(a).add),
    lambda a: hosted(functools.partial(add, np.full(4, a))),
    in_a_library_object,
]
WRAPPERS = [
    Nested,
    lambda f: Nested(f).call,
    lambda f: functools.partial(call, f),
    lambda f: eqx.Partial(call, f),
    lambda f: lambda x: f(x),
]


@settings(max_examples=10)
@example(ADDERS[2], [], True)
@example(ADDERS[10], WRAPPERS[:2], False)
@given(st.sampled_from(ADDERS), st.lists(st.sampled_from(WRAPPERS), max_size=2), st.booleans())
def test_designs_that_run_together_equal_those_that_run_apart(adder, wrappers, common):
    def designs():
        """Made anew, since a run advances an iterator."""
        return {
            name: Shifted(functools.reduce(lambda f, wrap: wrap(f), wrappers, adder(amount)))
            for name, amount in (("low", 5.0), ("high", 6.0))
        }

    together = run(designs(), None, 3, common_random_numbers=common, batch_size=1)
    for name, design in designs().items():
        apart = run(design, None, 3, common_random_numbers=common, batch_size=1)
        assert_same_draws(together.sel(design=name), apart)
    if common:
        np.testing.assert_allclose(together["estimate"].diff("design"), 1)


@pytest.mark.parametrize("adder", [ADDERS[2], ADDERS[10], in_a_library_object])
def test_estimators_that_differ_out_of_sight_get_their_own_draws(adder):
    class ShiftedMean(mcsim.Estimator):
        shift: Callable

        def fit(self, data, key):
            return mcsim.Estimate({"mu": self.shift(data["x"][:4]).mean()})

    cases = {"low": {"shift": adder(5.0)}, "high": {"shift": adder(6.0)}}
    draws = run(None, {"m": ShiftedMean(abs)}, 3, sweep={"case": cases}, batch_size=1)
    np.testing.assert_allclose(draws["estimate"].diff("case"), 1)


def test_without_common_random_numbers_two_bound_methods_are_independent():
    designs = {"a": Shifted(Adder(0.0).add), "b": Shifted(Adder(1.0).add)}
    a, b = run(designs, None, 400, common_random_numbers=False)["estimate"].squeeze()
    assert abs(np.corrcoef(a, b)[0, 1]) < 3.5 / 400**0.5


def test_a_sweep_over_bound_methods_with_one_name_is_refused():
    with pytest.raises(mcsim.SettingError, match="two different cells"):
        run(Shifted(abs), sweep={"shift": [Adder(0.0).add, Adder(1.0).add]})


def test_a_folder_does_not_serve_another_bound_method(tmp_path):
    run(Shifted(Adder(5.0).add), out=tmp_path)
    with pytest.warns(UserWarning, match="the design's settings"):
        mcsim.replay(tmp_path, 0, design=Shifted(Adder(6.0).add))
    assert_same_draws(*(run(Shifted(Adder(6.0).add), out=out) for out in (tmp_path, None)))


@pytest.mark.filterwarnings("ignore:.*init=False")
def test_a_field_that_the_constructor_does_not_set_is_part_of_the_study(tmp_path):
    outside = {"scale": 1.0}

    class Derived(Normal):
        scale: float = dataclasses.field(init=False)

        def __post_init__(self):
            self.scale = outside["scale"]

        def simulate(self, key):
            return {"x": self.scale * super().simulate(key)["x"]}

    run(Derived(), out=tmp_path)
    outside["scale"] = 10.0
    assert_same_draws(run(Derived(), out=tmp_path), run(Derived()))


def function_in(source, **names):
    exec(source, names)
    return names["f"]


@pytest.mark.parametrize(
    ("one", "other"),
    [
        (1, 1.0),
        (0.0, -0.0),
        ([1, [2]], [[1], 2]),
        ({"a": 1}, {"a": 2}),
        (np.zeros((2, 3)), np.zeros((3, 2))),
        (np.arange(5000.0), np.arange(5000.0) + 1e-12 * (np.arange(5000) == 2500)),
        (pd.DataFrame({"a": ["x"]}), pd.DataFrame({"a": ["y"]})),
        (pd.DataFrame({"a": [1]}), pd.DataFrame({"b": [1]})),
        (np.mean, np.median),
        (np.sin, np.cos),
        (stats.t(3), stats.t(4)),
        (stats.t(3), stats.chi2(3)),
        (PlainAdder(1), PlainAdder(2)),
        (np.vectorize(lambda x: x), np.vectorize(lambda x: -x)),
        (jax.jit(lambda x: x), jax.jit(lambda x: -x)),
        (functools.cache(lambda x: 1), functools.cache(lambda x: 2)),
        (lambda x: np.sum(x, axis=0), lambda x: np.sum(x, initial=0)),
    ],
)
def test_the_hash_of_a_function_covers_the_globals_of_its_helpers(one, other):
    source = "def helper(): return [VALUE for _ in 'a']\ndef f(): return helper()"
    hashes = [contents_of(function_in(source, VALUE=each)).exact for each in (one, one, other)]
    assert hashes[0] == hashes[1] != hashes[2]


def test_the_hash_ignores_comments_and_what_the_code_itself_changes():
    source = """
def f(x):
    global total
    total += x
    log.append(x)
    cache[x] = x
    holder.amount += 1
    return f
"""
    names = {"total": 0, "log": [], "cache": {}, "holder": PlainAdder(0)}
    function = function_in(source, **names)
    before = contents_of(function).exact
    function(3)
    commented = function_in(source.replace("    log.", "\n    # Why.\n    log."), **names)
    assert contents_of(function).exact == before == contents_of(commented).exact


def test_a_function_is_the_same_in_a_script_and_in_a_notebook_cell():
    source = "def f(x): return np.sum(x) if x else [np.abs(each) for each in x]"
    script, cell = function_in(f"import numpy as np\n{source}"), function_in(source, np=np)
    assert contents_of(script).exact == contents_of(cell).exact
