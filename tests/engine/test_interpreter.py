"""Each rule of the interpreter against JAX's own primitive."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from jax import lax

import mcsim
from mcsim import numerics
from mcsim.engine import back_ends, jax_internals
from mcsim.engine.interpreted import elementwise
from mcsim.engine.interpreted.routine import with_lanes
from mcsim.engine.interpreted.translation import RULES, NotInterpretable, to_numpy, translate
from mcsim.engine.trace.jaxprs import _equations
from mcsim.engine.trace.tracing import Traced

FLOATS, SIGNED, UNSIGNED = ["f4", "f8"], ["i1", "i2", "i4", "i8"], ["u1", "u2", "u4", "u8"]
INTEGERS = SIGNED + UNSIGNED
NUMBERS = FLOATS + INTEGERS
ALL = [*NUMBERS, "?"]


def edge_values(dtype):
    """XLA takes subnormal numbers for zero and NumPy does not, so there are none."""
    if dtype == "?":
        return np.array([False, True])
    if dtype in FLOATS:
        sizes = [0.0, 1e-5, 0.3, 0.5, 1, 1.5, 2.5, 3, 7.7, 40, 3e9, 1e19, np.inf]
        return np.array([*sizes, *(-x for x in sizes), np.nan], dtype)
    limits = np.iinfo(dtype)
    small = [0, 1, 2, 7, limits.bits - 1, limits.bits, 100]
    return np.array([*small, *(-x for x in small if limits.min), limits.min, limits.max], dtype)


def assert_agrees(function, *arguments, shared=(), tolerance=1.0, left_to_jax=()):
    """Each argument has a first axis of lanes. Those that are `shared` keep only one."""
    arguments = [x[:1] if at in shared else x for at, x in enumerate(arguments)]
    lanes = max(map(len, arguments))
    routine = translate(jax.make_jaxpr(function)(*(x[0] for x in arguments)))
    assert set(routine.left_to_jax) == set(left_to_jax)
    before = [to_numpy(x).copy() for x in arguments]
    ours, compiled = routine.run([to_numpy(x) for x in arguments]), jax.jit(function)
    for lane in range(lanes):
        expected = jax.tree.leaves(compiled(*(x[lane % len(x)] for x in arguments)))
        for own, theirs in zip(ours, map(to_numpy, expected), strict=True):
            own = with_lanes(own, lanes)[lane]
            assert (own.shape, own.dtype) == (theirs.shape, theirs.dtype)
            if own.dtype in (np.float32, np.float64):
                slack = tolerance * (2e-5 if own.itemsize == 4 else 1e-12)
                np.testing.assert_allclose(own, theirs, slack, slack / 10)
            else:
                np.testing.assert_array_equal(own, theirs)
    np.testing.assert_equal([to_numpy(x) for x in arguments], before)


ENTRYWISE = [
    (1, FLOATS, "floor ceil is_finite sqrt rsqrt cbrt exp exp2 expm1 log log1p logistic sin cos"),
    (1, FLOATS, "tan tanh atan erf erfc erf_inv lgamma digamma"),
    (1, FLOATS + SIGNED, "abs"),
    (1, NUMBERS, "neg sign square"),
    (1, [*INTEGERS, "?"], "bitwise_not"),
    (2, NUMBERS, "add sub mul div rem"),
    (2, ALL, "max min eq ne lt le gt ge"),
    (2, FLOATS, "pow atan2 nextafter"),
    (2, [*INTEGERS, "?"], "bitwise_and bitwise_or bitwise_xor"),
    (2, INTEGERS, "shift_left shift_right_logical shift_right_arithmetic"),
]
CASES = {
    name: (getattr(lax, name), count, dtypes)
    for count, dtypes, names in ENTRYWISE
    for name in names.split()
} | {
    "clamp": (lax.clamp, 3, ["f8", "i4", "u1"]),
    "round": (lambda x: [lax.round(x, each) for each in lax.RoundingMethod], 1, FLOATS),
    "integer_pow": (lambda x: [x**power for power in (0, 1, 2, 3, 6)], 1, NUMBERS),
    "log2": (jnp.log2, 1, FLOATS),
    "polyval": (
        lambda x: jnp.polyval(jnp.array([2.0, -1.0, 0.5], x.dtype), jnp.tanh(x)),
        1,
        FLOATS,
    ),
    "negative_pow": (lambda x: [x**-1, x**-2, lax.pow(x, jnp.int32(3))], 1, FLOATS),
    "convert": (lambda x: [lax.convert_element_type(x, np.dtype(each)) for each in ALL], 1, ALL),
    "searchsorted": (
        lambda x: [jnp.searchsorted(x.sort(), x, s) for s in ("left", "right")],
        1,
        NUMBERS,
    ),
    "select_n": (lambda x, y: lax.select_n((y % 3).astype(np.int32), x, y, -x), 2, ["i8"]),
    "scalar": (
        lambda x: [x[3] + x, lax.select(x[2] > 0, x, -x), lax.clamp(x[0], x, x[4])],
        1,
        FLOATS,
    ),
    "sort": (lambda x, y: [lax.sort(x), lax.sort([x, y]), lax.sort([y, x], num_keys=2)], 2, ALL),
    "top_k": (lambda x, y: lax.top_k(x, 30), 2, NUMBERS),
    "extremes": (
        lambda x: [f(y) for f in (jnp.max, jnp.min, jnp.argmax, jnp.argmin) for y in (x, x[:-1])],
        1,
        ALL,
    ),
    "running": (
        lambda x: [f(x, reverse=r) for f in (lax.cummax, lax.cummin) for r in (False, True)],
        1,
        NUMBERS,
    ),
    "sums": (
        lambda x: [
            lax.reduce_sum(x, [0]),
            lax.reduce_prod(x[1:8], [0]),
            lax.cumsum(x[:8]),
            lax.cumprod(x[1:8], reverse=True),
        ],
        1,
        NUMBERS,
    ),
    "bits": (lambda x: [lax.reduce_and(x[1:4], [0]), lax.reduce_or(x, [0])], 1, [*INTEGERS, "?"]),
    "bitcast": (
        lambda x: [lax.bitcast_convert_type(x, np.dtype(t)) for t in ("u1", f"i{x.itemsize}")],
        1,
        NUMBERS,
    ),
    "wider": (
        lambda x: lax.bitcast_convert_type(x[:8].reshape(-1, 8 // x.itemsize), np.uint64),
        1,
        INTEGERS[:3],
    ),
}


@pytest.mark.parametrize("name", CASES)
def test_on_all_combinations_of_edge_values_of_each_type(name):
    function, count, dtypes = CASES[name]
    grids = [
        grid.reshape(1, -1)
        for dtype in dtypes
        for grid in np.meshgrid(*[edge_values(dtype)] * count)
    ]

    def of_all_types(*arrays):
        return [function(*arrays[at : at + count]) for at in range(0, len(arrays), count)]

    assert_agrees(of_all_types, *grids)


def test_the_incomplete_gamma_and_beta_functions():
    shapes, points = [np.nan, -1, 0.01, 0.5, 1, 4, 300], [np.nan, -1, 0, 1e-9, 0.3, 1, 9, np.inf]
    a, b, x = (grid.reshape(1, -1) for grid in np.meshgrid(shapes, shapes, points))
    functions = lambda a, b, x: [lax.igamma(a, x), lax.igammac(a, x), lax.betainc(a, b, x)]  # noqa: E731
    assert_agrees(functions, a, b, x, tolerance=100)


def rearranged(x, y):
    return [
        *(x.T, x[::-1, 1::2], x.reshape(-1), lax.reshape(x, (x.size,), (1, 0)), x[None].squeeze(0)),
        *(jnp.tile(x, (2, 3)), jnp.concatenate([x, y], 1), jnp.stack([x, y], 1), jnp.unstack(x.T)),
        *(jnp.split(x, [1], 1), jnp.broadcast_to(x[:, None], (len(x), 2, x.shape[1])), jnp.tril(x)),
        *(
            lax.pad(x, y.sum(dtype=y.dtype), [(1, 2, 1), (-1, 2, 0)]),
            x @ y.T,
            x.sum(0),
            x.cumsum(1),
        ),
        *(lax.pad(x, x.dtype.type(1), [(2, -1, 2), (0, 0, 0)]), jnp.einsum("ij,ij->i", x, y)),
        *(jnp.outer(x.ravel(), y.ravel()), x.sort(0), x.argsort(1)),
    ]


@pytest.mark.parametrize(
    ("shape", "dtype", "shared"),
    [
        ((3, 4), "f8", ()),
        ((1, 2), "f4", (0,)),
        ((0, 3), "f8", (1,)),
        ((2, 2), "i2", ()),
        ((2, 3), "?", ()),
    ],
)
def test_rearranging_and_multiplying_in_lanes(shape, dtype, shared):
    x, y = np.random.default_rng(0).integers(-2, 3, (2, 3, *shape)).astype(dtype)
    assert_agrees(rearranged, x, y, shared=shared)


def indexed(x, i, update):
    reads = [x.at[i].get(mode=mode) for mode in ("fill", "clip")]
    reads += [x.at[i, i[::-1]].get(mode="fill"), x.at[:, i].get(mode="clip")]
    reads += [jnp.take_along_axis(x, i[:, None], 1), lax.dynamic_slice(x, i[:2], (2, 3))]
    writes = [getattr(x.at[i], how)(update) for how in ("add", "mul", "max", "min")]
    writes += [x.at[:, i[0]].set(update[:, 0]), x.at[i, i].add(update[:, 0], mode="clip")]
    writes += [jax.vmap(lambda row, at, new: row.at[at].set(new[0]))(x, i, update)]
    return reads, writes, lax.dynamic_update_slice(x, update[:2, :2], i[2:])


@given(
    st.lists(st.integers(-7, 7) | st.sampled_from([2**31 - 1, -(2**31)]), min_size=12, max_size=12),
    st.sets(st.integers(0, 2)),
    st.sampled_from(["f8", "i4"]),
)
def test_indices_in_and_out_of_range_and_repeated(indices, shared, dtype):
    x, update = np.random.default_rng(0).integers(-5, 6, (2, 3, 4, 5)).astype(dtype)
    assert_agrees(indexed, x, np.array(indices, np.int32).reshape(3, 4), update, shared=shared)


def factorised(a, b):
    gram, (values, vectors) = a @ a.T, jnp.linalg.eigh(a + a.T)
    (u, sizes, v), triangles = jnp.linalg.svd(b), itertools.product([False, True], repeat=4)
    names = "left_side", "lower", "transpose_a", "unit_diagonal"
    return [
        *(jnp.linalg.cholesky(gram), jnp.linalg.cholesky(-gram), jnp.linalg.solve(a, b)),
        *(
            values,
            vectors,
            u,
            sizes,
            v,
            jnp.linalg.svdvals(a),
            jnp.linalg.qr(b),
        ),
        *(lax.linalg.lu(a), lax.linalg.lu(b), lax.linalg.lu(b.T), jnp.linalg.slogdet(a)),
        *(
            lax.linalg.triangular_solve(a, gram, **dict(zip(names, x, strict=True)))
            for x in triangles
        ),
        jax.grad(lambda a: jnp.linalg.solve(a, b).sum() * a.sum())(a),
    ]


@settings(max_examples=10)
@given(st.integers(0, 1000), st.sets(st.integers(0, 1)))
def test_factorisations(seed, shared):
    rng = np.random.default_rng(seed)
    a, b = rng.normal(size=(3, 4, 4)) + 2 * np.eye(4)[::-1], rng.normal(size=(3, 4, 2))
    assert_agrees(factorised, a, b, shared=shared, tolerance=1e4)


def test_a_matrix_that_cannot_be_factorised_spoils_only_its_own_lane():
    matrices = np.array(
        [np.eye(2), np.full((2, 2), np.nan), -np.eye(2), np.zeros((2, 2)), 2 * np.eye(2)]
    )

    def function(a):
        parts = jnp.linalg.cholesky(a), jnp.linalg.eigvalsh(a), jnp.linalg.svdvals(a)
        return parts, jnp.isfinite(jnp.linalg.inv(a)).all()

    assert_agrees(function, matrices)


def drawn(key, number):
    random, keys = jax.random, jax.random.split(key, (2, 3))
    return [
        *(keys, keys.T[::-1], keys[number % 2], random.fold_in(key, number), random.key(number)),
        *(random.key(number.astype(np.int32)), random.wrap_key_data(random.key_data(keys))),
        *(random.bits(key, (3, 5), dtype) for dtype in UNSIGNED),
        *(random.normal(key, (7,)), random.uniform(key, (2,), "f4"), random.permutation(key, 9)),
        *(
            random.randint(key, (4,), -3, 1000),
            jax.vmap(random.fold_in, (None, 0))(key, np.arange(3)),
        ),
        *(numerics.normal(key, shape) for shape in ((), (0,), (3, 5), (100,))),
        *(numerics.uniform(key, (2, 40)), jax.vmap(lambda k: numerics.normal(k, (3,)))(keys[0])),
        jax.vmap(jax.vmap(lambda k: numerics.normal(k, (2,))), 1)(keys[:, :2]),
        *(numerics.t(key, 3.0, (40,)), numerics.poisson(key, 20.0, (9,))),
    ]


@pytest.mark.parametrize("shared", [(), (0,)])
def test_the_random_bits_are_jaxs(shared):
    keys = jax.random.split(jax.random.key(7), 3)
    assert_agrees(drawn, keys, np.array([-5, 0, 2**40 + 3]), shared=shared)


def looped(n, x):
    def halve(n):
        return lax.while_loop(lambda s: s[0] > x[0], lambda s: (s[0] / 2, s[1] + 1), (1.0 * n, 0))

    def step(carry, each):
        return carry * x[0] + each, (carry, 1.0)

    branches = [lambda: x, lambda: jnp.zeros(3), lambda: x * halve(n)[1]]
    return [
        *(halve(n), jax.vmap(halve)(n * np.arange(3)), lax.switch(n, branches)),
        *(lax.scan(step, 0.0, x * n, reverse=reverse) for reverse in (False, True)),
        *(lax.fori_loop(0, n, lambda at, x: x.at[at].add(1), x), jax.checkpoint(jnp.sin)(x)),
    ]


@given(st.lists(st.integers(-1, 9), min_size=4, max_size=4), st.sets(st.integers(0, 1)))
def test_each_lane_takes_its_own_path_through_loops_and_branches(numbers, shared):
    assert_agrees(looped, np.array(numbers), np.arange(1.0, 13).reshape(4, 3) / 4, shared=shared)


@pytest.mark.parametrize(
    ("function", "left"),
    [
        (lambda x, key: jax.random.gamma(key, 1 + x**2), ["random_gamma"]),
        (lambda x, key: jnp.fft.fft(x).real, ["convert_element_type", "fft", "real"]),
        (lambda x, key: -x.astype(jnp.bfloat16), ["convert_element_type", "neg"]),
        (lambda x, key: x.at[np.array([0, 1])].apply(jnp.sin), ["scatter"]),
        (lambda x, key: lax.scan(lambda key, x: (key, 2 * x), key, x[:0]), ["scan"]),
        (lambda x, key: lax.linalg.qr(x.reshape(2, 2), pivoting=True), ["qr"]),
    ],
)
def test_a_primitive_type_or_parameter_without_a_rule_is_left_to_jax(function, left):
    x, keys = np.arange(8.0).reshape(2, 4), jax.random.split(jax.random.key(0))
    assert_agrees(function, x, keys, left_to_jax=left)


def test_another_kind_of_key_is_refused():
    with pytest.raises(NotInterpretable, match="rbg"):
        translate(jax.make_jaxpr(lambda: jax.random.bits(jax.random.key(0, impl="rbg")))())


def test_every_rule_is_tried_above():
    x, key, square = np.ones(30), jax.random.key(0), np.ones((4, 5))
    calls = [(f, *[np.ones(30, dtypes[0])] * count) for f, count, dtypes in CASES.values()]
    calls += [(rearranged, square, square), (indexed, square, np.arange(4), square)]
    calls += [(factorised, np.eye(4), square), (drawn, key, np.int64(1)), (looped, 1, x[:3])]
    traces = [jax.make_jaxpr(function)(*arguments) for function, *arguments in calls]
    traces += [jax_internals.expansion_of(x) for each in traces for x in _equations(each)]
    tried = {each.primitive.name for traced in filter(None, traces) for each in _equations(traced)}
    of_later_jax = {name for name in ("log2", "polynomial") if not hasattr(lax, name)}
    assert RULES.keys() - tried - of_later_jax <= elementwise.SPECIAL.keys()


@pytest.mark.built_in
def test_the_toolkits_fits_leave_nothing_to_jax():
    def fits(y, x):
        effects = mcsim.numerics.ols(y, x, absorb=[y > 0, x[:, 0] > 0, x[:, 1] > 0])
        quantile = mcsim.numerics.quantile_regression(y, x, quantile=0.1)
        return (
            effects.std_error,
            quantile.std_error,
            mcsim.numerics.lasso(y, x, penalty=0.1).residual,
        )

    y, x = np.random.default_rng(0).normal(size=40), np.random.default_rng(1).normal(size=(40, 2))
    traced = Traced.of(fits, y, x)
    assert back_ends.routine_of(traced).left_to_jax == ()
    for ours, theirs in zip(back_ends.call(traced, y, x), jax.jit(fits)(y, x), strict=True):
        np.testing.assert_allclose(ours, theirs, rtol=1e-7)
