import copy
import json
from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import mcsim
from mcsim import designs, estimators
from mcsim.model.data import flexible_input
from mcsim.model.settings.description import describe
from mcsim.model.settings.rebuilding import rebuild
from tests.toys import Normal, assert_same_draws, run


def test_settings_take_the_type_of_their_field():
    design = Normal(n=1e3, mu=1)
    assert (design.n, type(design.n), design.mu, type(design.mu)) == (1000, int, 1.0, float)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: Normal(n=1.5), "Normal.n must be a whole number, but it is 1.5"),
        (lambda: Normal(n=True), "Normal.n must be a whole number"),
        (lambda: Normal(mu="one"), "Normal.mu must be a number"),
        (lambda: Normal(mu=float("nan")), "Normal.mu must be a number"),
        (lambda: Normal(sd=-1), "Normal: sd must not be negative"),
        (lambda: designs.LatentInputs(sigma_u=-0.1), "sigma_u must be at least 0"),
        (lambda: designs.LatentInputs(sigma_u=float("inf")), "sigma_u must be"),
        (
            lambda: designs.LatentInputs(alpha_1=0.6, alpha_2=0.4),
            r"alpha_1 \+ alpha_2 must be below 1",
        ),
        (lambda: designs.LatentInputs(cov_z=0.1), "cov_z"),
        (lambda: designs.GiftGame(wealth_spread=0.3), "some gifts are zero"),
        (lambda: designs.TwoProxies(variant="stated"), "one of 'as_stated', 'calibrated'"),
        (lambda: designs.TwoProxies(sigma_eta=-1), "sigma_eta must be at least 0"),
        (lambda: designs.LaborTiming(rho=0.95), "exact_terms must be at least"),
        (lambda: estimators.OlleyPakes(bounds=(1, 2, 3)), "a list of 2 values"),
    ],
)
def test_impossible_settings_are_refused_by_name(make, message):
    with pytest.raises(mcsim.SettingError, match=message):
        make()


@given(st.floats(-1e6, 1e6), st.integers(1, 10**9))
def test_a_design_survives_json(mu, n):
    design = Normal(mu=mu, n=n)
    assert rebuild(json.loads(json.dumps(describe(design)))) == design


def test_a_panel_keeps_the_order_of_its_columns_through_jax():
    x = jnp.zeros((3, 2))
    panel = jax.jit(lambda panel: panel)(mcsim.Panel(x, free={"z": x, "a": x}))
    assert list(panel.free) == ["z", "a"]


def test_a_panel_refuses_columns_of_another_shape():
    with pytest.raises(mcsim.DataError, match=r"column l has shape \(2, 3\)"):
        mcsim.Panel(jnp.zeros((3, 2)), free={"l": jnp.zeros((2, 3))})


def test_every_public_name_resolves():
    assert [getattr(mcsim, name).__name__ for name in mcsim.__all__] == mcsim.__all__


def test_a_subclass_sets_a_default_with_or_without_a_type():
    class Base(Normal):
        weights: tuple[float, ...] = ()
        table: object = None
        level: float = eqx.field(default=0.9, static=True)
        law: Callable = abs

    class Large:
        n = 1e3

    class Mine(Large, Base):
        mu = 5
        weights = [1, 2]  # noqa: RUF012
        table = np.ones(2)
        level = 0.5
        law = np.exp

    class Further(Mine):
        sd = 2.0

    design = Further()
    assert (design.mu, design.sd, design.n, design.weights) == (5.0, 2.0, 1000, (1.0, 2.0))
    assert (type(design.n), design.law, design.table.shape) == (int, np.exp, (2,))
    assert design.level == 0.5 and not any(leaf is design.level for leaf in jax.tree.leaves(design))
    assert (Further(3.0).mu, Base().mu) == (3.0, 0.0)


def test_a_method_that_an_inherited_setting_would_hide_is_refused():
    with pytest.raises(mcsim.SettingError, match=r"Mine\.sd is a method"):

        class Mine(Normal):
            def sd(self):
                return 2.0


class Stationary(Normal):
    rho: float = 0.0
    sd: float = None

    def __post_init__(self):
        if self.sd is None:
            self.sd = (1 - self.rho**2) ** -0.5


@pytest.mark.parametrize(("design", "sd"), [(Stationary(), 1.25), (Stationary(sd=1.0), 1.0)])
def test_a_sweep_derives_a_default_again_and_keeps_a_value_that_was_given(design, sd):
    for each in (design, copy.deepcopy(design), design._replace({"mu": 0.0})):
        assert_same_draws(run(each, sweep={"rho": [0.6]}).sel(rho=0.6), run(Normal(sd=sd)))


def test_a_share_belongs_to_the_named_input_or_the_proxy_or_the_only_free_one():
    assert flexible_input(("l", "m"), ("m",), "l", "Say which.") == "l"
    assert flexible_input(("l", "m"), ("m",), None, "Say which.") == "m"
    assert flexible_input({"l": 0}, {"m": 0}, None, "Say which.") == "l"
    with pytest.raises(mcsim.DataError, match="Say which"):
        flexible_input(("l", "m"), (), None, "Say which.")
    with pytest.raises(mcsim.DataError, match="Unknown free input 'k'"):
        flexible_input(("l", "m"), ("m",), "k", "Say which.")
