"""Each lowering rule against JAX's own lowering."""

import functools
import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from jax import lax
from scipy import special

import mcsim
from mcsim.engine import jax_internals
from mcsim.engine.compiled.compiling import compile_for
from mcsim.engine.compiled.cpu import lowering, numpy_kernels
from mcsim.engine.trace import jaxprs
from tests.toys import assert_same_draws, run

SHAPE = 8, 300
TINY = np.finfo(float).tiny
ODD = [np.nan, -np.nan, np.inf, -np.inf, 0.0, -0.0, 5e-324, -1e-310, TINY, 1.0, -1.0, 1e308, 1e-40]
FLAWED_IN_0_10 = {
    lax.log1p: (np.log1p, np.asarray),
    lax.erf_inv: (special.erfinv, lambda x: -x * x),
}
seeds = st.integers(0, 2**32)


@pytest.fixture(autouse=True)
def all_rules_on_any_processor(monkeypatch):
    monkeypatch.setattr(lowering, "_has_avx_512", lambda: True)


@functools.cache
def both_ways(function, *kinds):
    """With the rules and without, for arguments of these shapes and types."""
    shapes = [jax.ShapeDtypeStruct(*kind) for kind in kinds]
    traced = jax.jit(function).trace(*shapes)
    return lowering.lower(traced), traced.lower()


@functools.cache
def programs(function, *kinds):
    return [each.compile() for each in both_ways(function, *kinds)]


def results(function, *arguments, applies=True):
    kinds = [(each.shape, each.dtype) for each in arguments]
    ours, theirs = both_ways(function, *kinds)
    assert applies is None or (ours.as_text() != theirs.as_text()) == applies
    return [jax.tree.leaves(program(*arguments)) for program in programs(function, *kinds)]


def assert_identical(ours, theirs):
    for one, other in zip(ours, theirs, strict=True):
        np.testing.assert_array_equal(one, other, strict=True)
        one, other = (np.nan_to_num(np.asarray(x).astype(float)) for x in (one, other))
        np.testing.assert_array_equal(np.signbit(one), np.signbit(other))


def floats(seed, dtype=float, odd=0.1):
    """All magnitudes, numbers near 0 and 1, ties, near ties, and the odd ones."""
    rng = np.random.default_rng(seed)
    size = 10 ** rng.uniform(-17, 0, SHAPE)
    kinds = [
        rng.uniform(-1, 1, SHAPE),
        rng.normal(size=SHAPE) * 3,
        rng.normal(size=SHAPE) * 10 ** rng.uniform(-300, 300, SHAPE),
        size * rng.choice([-1, 1], SHAPE),
        (1 + size * rng.choice([-1, 1], SHAPE)) * rng.choice([-1, 1], SHAPE),
        rng.integers(1, 4, SHAPE),
    ]
    values = np.choose(rng.integers(len(kinds), size=SHAPE), kinds)
    with np.errstate(over="ignore"):
        return np.where(rng.random(SHAPE) < odd, rng.choice(ODD, SHAPE), values).astype(dtype)


def numbers(seed, dtype):
    if jnp.issubdtype(dtype, jnp.floating):
        return floats(seed, dtype, odd=0.1 * (seed % 2))
    rng = np.random.default_rng(seed)
    words = rng.integers(2**64, size=SHAPE, dtype=np.uint64)
    return (words >> rng.integers(64, size=SHAPE, dtype=np.uint64)).astype(dtype)


@pytest.mark.parametrize(
    "function",
    [lax.log, lax.log1p, lax.erf, lax.erf_inv, lax.tan, lax.cbrt, lax.pow],
    ids=lambda function: function.__name__,
)
@given(seeds)
def test_a_function_agrees_to_a_few_units_in_the_last_place(function, seed):
    arguments = [floats(seed), floats(seed + 1)][: 1 + (function is lax.pow)]
    if function is lax.pow and jax_internals.version() >= (0, 12):  # subnormal means zero
        arguments = [np.where(abs(x) < TINY, np.copysign(0, x), x) for x in arguments]
    applies = function.__name__ in lowering.rules()
    (ours,), (theirs,) = results(function, *arguments, applies=applies)
    ours, theirs = np.array(ours), np.array(theirs)
    usual = np.isfinite(theirs) & (abs(theirs) >= TINY)
    for each in (ours, theirs):  # XLA takes a subnormal number for zero, in some operations
        each[abs(each) < TINY] *= 0
    assert_identical([ours[~usual]], [theirs[~usual]])
    # JAX 0.10's log1p is itself over 100 units off between -0.42 and -0.29, and erf_inv uses it.
    if function in FLAWED_IN_0_10 and jax_internals.version() < (0, 12):
        exact, argument = FLAWED_IN_0_10[function]
        with np.errstate(all="ignore"):
            flawed = abs(argument(arguments[0]) + 0.355) < 0.065
            theirs = np.where(flawed, exact(arguments[0]), theirs)
    np.testing.assert_array_max_ulp(ours[usual], theirs[usual], 8)


@pytest.mark.parametrize("dtype", [jnp.float32, jnp.float16, jnp.complex128])
def test_other_types_are_declined(dtype):
    x = floats(0, dtype)
    assert_identical(*results(lambda x: [jnp.log(x).real, (x**x).real], x, applies=False))


def sorts(x):
    return jnp.sort(x), jnp.argsort(x), lax.sort((x.T, x.T * 3, x.T > 1), dimension=0)


@pytest.mark.parametrize("dtype", ["f8", "f4", "i8", "u8", "i4", "u2", "i1"])
@settings(max_examples=10)
@given(seeds)
def test_sorts_are_identical(dtype, seed):
    assert_identical(*results(sorts, numbers(seed, dtype)))


@pytest.mark.parametrize("dtype", ["f2", "bool"])
def test_sorts_of_other_types_and_by_several_keys_are_declined(dtype):
    assert_identical(*results(jnp.sort, numbers(1, dtype), applies=False))
    by_two = functools.partial(lax.sort, num_keys=2)
    assert_identical(*results(lambda x: by_two((x, x)), floats(0), applies=False))


def extremes(x):
    places = [f(x, axis=axis) for f in (jnp.argmax, jnp.argmin) for axis in (0, 1)]
    return (
        places,
        lax.top_k(x, 40),
        lax.cummax(x, axis=1),
        lax.cummin(x.reshape(200, 12), reverse=True),
    )


@given(seeds)
def test_extremes_are_identical(seed):
    x = numbers(seed, float)
    assert_identical(*results(extremes, np.where(abs(x) < TINY, 0.0, x)))
    assert_identical(*results(top_300, x))


def top_300(x):
    return lax.top_k(x, 300)


def totals(x):
    in_blocks = lax.cumsum(x.reshape(200, 4, 3), reverse=True)
    return lax.cumsum(x, axis=1), lax.cumsum(x), in_blocks, lax.cumprod(x, axis=0)


@given(seeds)
def test_running_totals_agree_to_the_rounding_of_their_terms(seed):
    assert_identical(*results(totals, numbers(seed, "i8")))
    x = np.random.default_rng(seed).normal(size=SHAPE)
    x.flat[::701] = [np.inf, np.nan, -np.inf, 0]
    sizes = results(totals, abs(x))[1]
    for ours, theirs, size in zip(*results(totals, x), sizes, strict=True):
        assert np.isclose(ours, theirs, 0, 2e-15 * np.nan_to_num(size), equal_nan=True).all()


def products(x):
    y = x[::-1, ::-1]
    blocks = x.reshape(4, 2, 15, 20), y.reshape(20, 4, 15, 2)
    return (
        x.reshape(2, -1) @ y.reshape(2, -1).T,
        jnp.inner(x.reshape(8, -1), y.reshape(8, -1)[:5]),
        x.reshape(-1, 2).T @ y.reshape(-1, 2),
        jnp.einsum("bpmn,nbmq->bpq", *blocks),
        jnp.einsum("pqbn,rbn->rqp", x.reshape(2, 2, 2, 300).repeat(2, 2), x.reshape(2, 4, 300)),
    )


def tiny_products(x):
    a, b = x[:, :6], x[:, 6:12]
    return (
        a @ b.T,
        a @ b[0],
        a[0] @ b[0],
        a[:, :0] @ b[:0],
        a[:0] @ b.T,
        lax.dot_general(a[0], b, (((), ()), ((), ()))),
        jnp.einsum("bpmn,nbmq->qbp", a.reshape(2, 2, 3, 4), b.reshape(4, 2, 3, 2)),
    )


@pytest.mark.parametrize(("products", "columns_read"), [(products, SHAPE[1]), (tiny_products, 12)])
@given(seed=seeds)
def test_cross_products_agree_to_the_rounding_of_their_terms(products, columns_read, seed):
    x = np.random.default_rng(seed).normal(size=SHAPE)
    read = x[:, :columns_read]
    read.flat[seed % read.size] = [np.inf, np.nan, -0.0, 5e-324][seed % 4]
    sizes = results(products, abs(x))[1]
    for ours, theirs, size in zip(*results(products, x), sizes, strict=True):
        assert ours.shape == theirs.shape
        assert np.isclose(ours, theirs, 0, 2e-15 * np.nan_to_num(size), equal_nan=True).all()
    assert_identical(*results(products, numbers(seed, "i8"), applies=False))


@pytest.mark.parametrize("dtype", ["f4", "c8", "f8"])
def test_a_long_sum_keeps_its_precision(dtype):
    x = np.full(2**20, 0.1, dtype)
    total = compile_for(jax.devices()[0], jnp.sum, x, briefly_used=False)(x)
    assert total.dtype == dtype
    np.testing.assert_allclose(total, x[0] * 2**20, rtol=1e-10 if dtype == "f8" else 1e-7)


@given(seeds)
def test_remainders_are_identical(seed):
    x, y = numbers(seed, "u8"), numbers(seed + 1, "u8")
    x[0], y[:, 0] = 2**64 - 1, 0
    x[1] = y[1] * (x[1] % 7) - (x[1] % 2)
    assert_identical(*results(lax.rem, x, y, applies="rem" in lowering.rules()))


def random_bits(seed):
    keys = jax.random.split(jax.random.fold_in(jax.random.key(seed), 3), (2, 3))
    bits = [
        jax.vmap(lambda k, t=t: jax.random.bits(k, (3, 5), t))(keys[0]) for t in ("u1", "u4", "u8")
    ]
    other = jax.random.bits(jax.random.key(seed, impl="rbg"), (2, 2))
    return jax.random.key_data(keys), bits, other, jax.random.permutation(keys[1, 0], 900)


@given(seeds)
def test_random_bits_are_identical(seed):
    assert_identical(*results(random_bits, np.int64(seed)))


def test_a_rule_that_needs_wide_vectors_is_left_out_without_them(monkeypatch):
    wide = lowering.identity()
    monkeypatch.setattr(lowering, "_has_avx_512", lambda: False)
    assert_identical(*results(lambda x: (x**x, jnp.tan(x)), floats(0), applies=False))
    assert "sort" in lowering.rules()
    assert lowering.identity() != wide


def test_joined_arrays_are_identical():
    assert_identical(*results(lambda x: jnp.concatenate([x, -x], axis=1), floats(0)))


def test_a_rule_declines_a_parameter_that_it_does_not_know(monkeypatch):
    monkeypatch.setattr(lowering, "rules", lambda: {"cumsum": lambda x, *, axis: 0 * x})
    assert_identical(*results(lambda x: x.cumsum(1), np.ones(SHAPE), applies=False))


def test_an_error_in_a_kernel_fails_the_call(monkeypatch):
    program = compile_for(jax.devices()[0], jnp.argsort, floats(0))
    monkeypatch.setattr(numpy_kernels, "_as_unsigned", lambda x: np.empty(2**60))
    with pytest.raises((jax.errors.JaxRuntimeError, ValueError), match=r"too big|out of memory"):
        np.asarray(program(floats(0)))


def test_the_switch_and_an_unknown_jax_turn_the_rules_off(monkeypatch):
    expected, traced = run(), jax.jit(jnp.sort).trace(floats(0))
    monkeypatch.setattr(lowering, "_failures", [])
    with monkeypatch.context() as patch:
        patch.setenv("MCSIM_RULES", "off")
        assert lowering.lower(traced).as_text() == traced.lower().as_text()
        assert_same_draws(run(compile=True), expected)
        patch.setenv("MCSIM_RULES", "no")
        with pytest.raises(mcsim.SettingError, match="on or off"):
            run(compile=True)
    for damage in ((jax, "__version__", "0.99.0"), (lowering.primitives, "sort_p", None)):
        with (
            monkeypatch.context() as patch,
            warnings.catch_warnings(record=True, action="always") as caught,
        ):
            patch.setattr(lowering, "_failures", [])
            patch.setattr(*damage) if damage[2] else patch.delattr(*damage[:2])
            assert {lowering.lower(traced).as_text() for _ in "ab"} == {traced.lower().as_text()}
        assert ["are off under JAX" in str(warning.message) for warning in caught] == [True]


@pytest.mark.parametrize("foreseen", [True, False])
def test_a_tiny_loop_that_draws_as_it_goes_compiles(monkeypatch, foreseen):
    def walk(key):
        def step(position, index):
            return (position + jax.random.normal(jax.random.fold_in(key, index)),) * 2

        return lax.scan(step, 0.0, jnp.arange(50 + foreseen))[1]

    if not foreseen:
        monkeypatch.setattr(jaxprs, "has_barrier_in_a_tiny_loop", lambda _: False)
    key = jax.random.key(0)
    np.testing.assert_allclose(compile_for(jax.devices()[0], walk, key)(key), walk(key), atol=1e-13)
