"""A simplified function gives the same results for less work."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from jax import lax

from mcsim.engine.trace.tracing import Traced

X = np.array([-1.5, -0.0, 0.5, 2.0])
# In pairs that differ in one respect.
STEPS = [
    lambda a, b: a - b,
    lambda a, b: b - a,
    lambda a, b: a * 0.0,
    lambda a, b: a * -0.0,
    lambda a, b: a + np.arange(4.0),
    lambda a, b: a + np.arange(4.0)[::-1],
    lambda a, b: lax.cumsum(a),
    lambda a, b: lax.cumsum(a, reverse=True),
    lambda a, b: lax.fori_loop(0, 2, lambda _, x: x * b + 1, a),
    lambda a, b: lax.fori_loop(0, 2, lambda _, x: x * b + 2, a),
    lambda a, b: lax.sort((a, b))[0],
    lambda a, b: lax.sort((a, b))[1],
    lambda a, b: jax.random.normal(jax.random.key(0), a.shape),
    lambda a, b: jax.random.normal(jax.random.key(1), a.shape),
]


def names_in(traced):
    return [equation.primitive.name for equation in traced.jaxpr.eqns]


@settings(max_examples=25)
@given(
    st.lists(st.tuples(st.sampled_from(STEPS), st.integers(0, 3), st.integers(0, 1)), min_size=12),
    st.sets(st.integers(0, 13), min_size=7),
)
def test_the_results_are_identical(steps, returned):
    def function(x):
        values = [x, jnp.flip(x)]
        for step, a, b in steps:
            values.append(step(values[a % len(values)], values[b]))
        return [values[at] for at in sorted(returned)]

    traced = Traced.of(function, X)
    assert np.array(traced.simplified()(X)).tobytes() == np.array(traced(X)).tobytes()


def test_equal_loops_run_once_and_unused_work_not_at_all():
    def search(x):
        return lax.while_loop(lambda x: x.sum() < 9, lambda x: x + np.arange(4.0), jnp.sin(x))

    traced = Traced.of(lambda x: (search(x), jnp.cos(x), search(x))[::2], X)
    assert names_in(traced.simplified()) == ["sin", "while"]


@pytest.mark.parametrize("wrapped", [lambda f: f, jax.jit], ids=["bare", "jitted"])
def test_each_call_of_python_is_made(wrapped):
    def twice(x):
        ask = wrapped(lambda x: jax.pure_callback(lambda x: x, x, x))
        return ask(x), ask(x)

    assert len(names_in(Traced.of(twice, X).simplified())) == 2


@pytest.mark.parametrize("wrapped", [lambda f: f, jax.jit], ids=["bare", "jitted"])
def test_keys_may_be_constants(wrapped):
    keys = [jax.random.key(seed) for seed in (0, 1)]
    shuffles = [wrapped(lambda x, key=key: jax.random.permutation(key, x)) for key in keys]
    traced = Traced.of(lambda x: [shuffle(x) for shuffle in shuffles], X)
    results = jax.jit(lambda x: traced.simplified()(x))(X)
    np.testing.assert_array_equal(results, [jax.random.permutation(key, X) for key in keys])
