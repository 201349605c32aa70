"""Two traces that compute different things never share a hash, a program or a subexpression."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import assume, given, settings
from hypothesis import strategies as st
from jax import lax

import mcsim
from mcsim.engine.trace.tracing import Traced
from tests.toys import run

# Numbers whose digits run together, as those of (1, 11) and (11, 1) do.
NUMBERS = st.sampled_from([1, 2, 11, 12, 21, 22, 111])
TYPES = {1: "float16", 2: "float32", 11: "int8", 12: "int16", 21: "int32", 22: "uint8", 111: "bool"}


def with_one(size, position):
    return np.arange(size) == position


STEPS = {
    "pad": lambda x, a, b: lax.pad(x, 0.0, [(a, b, 0)])[:400],
    "window": lambda x, a, b: lax.reduce_window(x, 0.0, lax.add, (3,), (1,), [(a, b)])[:400],
    "convolve": lambda x, a, b: lax.conv_general_dilated(
        x[None, None], jnp.ones((1, 1, 3)), (1,), [(a, b)]
    )[0, 0, :400],
    "slice": lambda x, a, b: jnp.resize(x[a::b], 400),
    "power": lambda x, a, b: x**a + b,
    "literal": lambda x, a, b: x * (1 + a * 2.0**-52) - b * 1e-300,
    "constant": lambda x, a, b: (
        x + jnp.sum(with_one(5000, 2000 + a) + 2.0 * with_one(5000, 3000 + b))
    ),
    "shape": lambda x, a, b: x + jnp.zeros((a, b)).sum(),
    "type": lambda x, a, b: (
        x.astype(TYPES[a]).astype(float) + x.astype(TYPES[b]).astype(float) ** 2
    ),
    "loop": lambda x, a, b: lax.fori_loop(0, a, lambda i, y: y + b, x),
    "branch": lambda x, a, b: lax.cond(x[0] > 0, lambda y: y + a, lambda y: y + b, x),
    "helper": lambda x, a, b: jax.jit(lambda y: jnp.roll(y, a) * b)(x),
}
PROGRAMS = st.lists(
    st.tuples(st.sampled_from(sorted(STEPS)), NUMBERS, NUMBERS), min_size=1, max_size=3
)


def fingerprint_of(program):
    def compute(x):
        for name, a, b in program:
            x = STEPS[name](x, a, b)
        return x

    return Traced.of(compute, jax.ShapeDtypeStruct((400,), float)).fingerprint


@settings(max_examples=150)
@given(PROGRAMS, st.data())
def test_programs_that_differ_in_one_place_have_different_fingerprints(program, data):
    at = data.draw(st.integers(0, len(program) - 1))
    name, a, b = program[at]
    other = data.draw(NUMBERS)
    changed = data.draw(st.sampled_from([(name, other, b), (name, a, other), (name, b, a)]))
    assume(changed != program[at])
    edited = [*program[:at], changed, *program[at + 1 :]]
    assert fingerprint_of(program) == fingerprint_of(list(program)) != fingerprint_of(edited)


@pytest.mark.parametrize("name", STEPS)
def test_digits_that_run_together_are_told_apart(name):
    assert fingerprint_of([(name, 1, 11)]) != fingerprint_of([(name, 11, 1)])


@pytest.mark.processes
def test_a_fingerprint_is_the_same_in_another_process(python):
    program = [(name, 2, 11) for name in STEPS]
    code = f"from tests.engine.test_fingerprints import *; print(fingerprint_of({program}))"
    assert python(code, PYTHONHASHSEED="7").strip() == fingerprint_of(program)


shift = jax.jit(lambda e, lag: lax.pad(e, 0.0, [(lag, 12 - lag, 0)]), static_argnums=1)


class Lagged(mcsim.Design):
    lags: tuple[int, ...] = (1,)

    def simulate(self, key):
        e = jax.random.normal(key, (30,))
        return {"e": e, "y": sum(lag * shift(e, lag) for lag in self.lags)[:30]}


class Gap(mcsim.Estimator):
    """The distance from the same series made by slicing."""

    lags: tuple[int, ...] = (1,)

    def fit(self, data, key):
        return mcsim.Estimate(
            {"gap": data["y"][20] - sum(k * data["e"][20 - k] for k in self.lags)}
        )


def test_mirrored_paddings_give_their_own_results_in_a_design_and_across_a_sweep():
    lags = [(1,), (11,), (1, 11)]
    cases = {str(each): {"design.lags": each, "estimators.gap.lags": each} for each in lags}
    draws = run(Lagged(), {"gap": Gap()}, sweep={"case": cases}, compile=True)
    np.testing.assert_allclose(draws["estimate"], 0, atol=1e-13)
