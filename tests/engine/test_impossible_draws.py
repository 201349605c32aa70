"""A sampler's impossible parameter makes the sample invalid, whatever is done with the draw."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

import mcsim
from mcsim import Status
from mcsim import numerics as nm
from tests.toys import Mean, Normal, run


def covariance(p):
    return jnp.array([[1.0, 0.1], [0.1, p]])


# Each is sound at p = 0.5, and impossible at p = -0.5.
SAMPLERS = {
    "t": nm.t,
    "gamma": nm.gamma,
    "chisquare": nm.chisquare,
    "beta": lambda key, p: nm.beta(key, 1.0, p),
    "poisson": nm.poisson,
    "binomial": lambda key, p: nm.binomial(key, 9, p),
    "choice": lambda key, p: nm.choice(key, 2, p=jnp.array([p, 1 - p])),
    "multivariate_normal": lambda key, p: nm.multivariate_normal(key, jnp.zeros(2), covariance(p)),
    "jax_t": jax.random.t,
    "jax_gamma": jax.random.gamma,
    "jax_bernoulli": jax.random.bernoulli,
    "jax_poisson": jax.random.poisson,
    "jax_binomial": lambda key, p: jax.random.binomial(key, 9, p),
    "jax_normal": lambda key, p: jax.random.multivariate_normal(key, jnp.zeros(2), covariance(p)),
}
PLACES = {
    "jit": jax.jit(nm.gamma),
    "vmap": lambda key, p: jax.vmap(nm.gamma)(jax.random.split(key), jnp.array([1.0, p])),
    "scan": lambda key, p: lax.map(
        lambda x: nm.gamma(*x), (jax.random.split(key), jnp.array([p, 1.0]))
    ),
    "cond": lambda key, p: lax.cond(p < 1, nm.gamma, lambda key, p: p, key, p),
    "while": lambda key, p: lax.while_loop(
        lambda state: state[0] < 2,
        lambda state: (state[0] + 1, nm.gamma(jax.random.fold_in(key, state[0]), p + state[0])),
        (0, 0.0),
    )[1],
}


def hiding(draw):
    class Hiding(Normal):
        p: float = 0.5

        def simulate(self, key):
            return {"x": jnp.zeros(3) + jnp.sum(draw(key, self.p) > 0.4)}

    return Hiding()


@pytest.mark.parametrize("draw", (SAMPLERS | PLACES).values(), ids=SAMPLERS | PLACES)
def test_a_comparison_does_not_hide_an_impossible_parameter(draw):
    with pytest.warns(UserWarning, match="impossible parameter, at .*test_impossible_draws.py"):
        draws = run(hiding(draw), replications=20, sweep={"p": [0.5, -0.5]})
    assert (draws["status"].sel(p=0.5) == Status.OK).all()
    assert (draws["status"].sel(p=-0.5) == Status.INVALID_SAMPLE).all()


@pytest.mark.processes
@pytest.mark.parametrize("name", PLACES)
def test_the_check_leaves_the_draws_as_they_are(name):
    class Plain(Normal):
        p: float = 0.5

        def simulate(self, key):
            drawn = jnp.sum(PLACES[name](key, self.p))
            return {"x": drawn + jnp.zeros(2), "key": jax.random.key_data(key)}

    class WithKey(mcsim.PythonEstimator):
        def fit(self, data, rng):
            direct = PLACES[name](jax.random.wrap_key_data(data["key"]), 0.5).sum()
            return mcsim.Estimate({"mu": data["x"][0] / direct})

    np.testing.assert_allclose(run(Plain(), {"it": WithKey()}, 2)["estimate"], 1, rtol=1e-9)


def test_a_branch_that_is_not_taken_does_not_count():
    design = hiding(lambda key, p: lax.cond(p > 0, nm.gamma, lambda key, p: p, key, p))
    assert (run(design, sweep={"p": [-0.5]})["status"] == Status.OK).all()


def test_a_gamma_of_shape_zero_is_zero_as_in_a_compound_poisson_law():
    draws = run(hiding(jax.random.gamma), sweep={"p": [0.0]})
    assert (draws["estimate"] == 0).all()


def test_a_fit_that_draws_with_an_impossible_parameter_fails():
    class Parametric(Mean):
        def fit(self, data, key):
            first = data["x"][0]
            return mcsim.Estimate(
                {"mu": 1.0 * (nm.gamma(key, first) > 1)}, diagnostics={"a": first}
            )

    draws = run(None, {"it": Parametric()}).squeeze()
    assert ((draws["status"] == Status.OK) == (draws["diagnostics"] > 0)).all()
