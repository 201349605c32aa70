"""A program that is adapted to a GPU gives the same results. Here a CPU runs it."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.extend.core import jaxpr_as_fun

from mcsim import numerics
from mcsim.engine.compiled import gpu
from mcsim.engine.trace.jaxprs import _equations
from mcsim.numerics.random import basic

KEYS = jax.random.split(jax.random.key(0), 3)


def both_ways(function, *arguments):
    """The equations of the adapted function, once it has given the results of the original."""
    traced = jax.make_jaxpr(jax.vmap(function))(*arguments)
    adapted = gpu.adapted(traced)
    ours, theirs = (jax.jit(jaxpr_as_fun(each))(*arguments) for each in (adapted, traced))
    for one, other in zip(ours, theirs, strict=True):
        np.testing.assert_allclose(one, other, rtol=1e-10, atol=1e-13)
    return list(_equations(adapted))


def named(equations, name):
    return [each for each in equations if each.primitive.name == name]


def test_samplers_lose_their_barriers_and_keep_their_draws():
    def draws(key):
        a, b, c = jax.random.split(key, 3)
        return (
            numerics.normal(a, (101,)),
            numerics.poisson(b, 30.0, (40,)),
            numerics.t(c, 4.0, (40,)),
        )

    assert not named(both_ways(draws, KEYS), "optimization_barrier")


def test_the_bits_for_other_platforms_are_those_for_a_cpu():
    words = [*np.random.default_rng(0).integers(2**32, size=(4, 100), dtype=np.uint32)]
    words[:2] = words[0][0], words[1][0]
    np.testing.assert_array_equal(basic._by_jax(*words), basic.threefry(*words))


@pytest.mark.parametrize(("room", "loops"), [(2**28, 0), (2**23, 1)])
def test_the_chunks_of_a_bootstrap_run_together_as_far_as_memory_allows(monkeypatch, room, loops):
    def resampled(key):
        x = jnp.arange(1000.0)
        return numerics.pairs_bootstrap(key, jnp.mean, x, draws=999).draws

    def lengths(equations):
        return [each.params["length"] for each in named(equations, "scan")]

    monkeypatch.setattr(gpu, "_BYTES_THAT_FILL_A_GPU", room)
    assert lengths(_equations(jax.make_jaxpr(resampled)(KEYS[0]))) == [31]
    after = lengths(both_ways(resampled, KEYS))
    assert len(after) == loops and all(each < 10 for each in after)


def test_a_users_own_loop_stays():
    assert named(both_ways(lambda x: jax.lax.map(jnp.sin, x), np.ones((2, 5))), "scan")


@pytest.mark.parametrize(
    "function",
    [jnp.linalg.eigh, jnp.linalg.inv, jnp.linalg.cholesky, jnp.linalg.qr, jnp.linalg.svd],
)
def test_no_library_call_gets_too_many_matrices(monkeypatch, function):
    monkeypatch.setattr(gpu, "MOST_MATRICES", 8)
    x = np.random.default_rng(0).normal(size=(3, 7, 2, 4))
    equations = both_ways(function, x @ x.swapaxes(-1, -2))
    calls = [each for each in equations if each.primitive.name in gpu._FACTORISATIONS]
    assert {each.invars[0].aval.shape[:-2] for each in calls} == {(8,), (5,)}
