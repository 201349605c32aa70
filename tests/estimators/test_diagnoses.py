"""The imitations of papers' searches solve the problems that they state, if they may run on."""

import jax
import numpy as np
import pytest
from linearmodels import IVGMM

from mcsim import designs
from mcsim.diagnoses import bgps, hhs
from mcsim.diagnoses.searches import CappedSearch, Equation

BETAS = {"beta_l": 0.4, "beta_m": 0.2, "beta_u": 0.1, "beta_k": 0.3}


def panel(**settings):
    sample = jax.jit(designs.TwoProxies(variant="calibrated", **settings).simulate)
    return jax.device_get(sample(jax.random.key(0)).observed)


class Linear(CappedSearch):
    def fit(self, data, rng):
        y, x, z = data
        residual = Equation(z, np.vstack([y, x]), lambda b: np.vstack([np.ones_like(b), -b]))
        return self.search(["b"], 0, [residual])


def test_a_search_that_may_run_on_is_two_step_gmm_and_a_capped_one_is_not():
    *z, v, e = np.random.default_rng(0).normal(size=(5, 400))
    x = sum(z) + v
    data = 2 * x + (v + e) * abs(z[0]), x, np.array(z)
    fit = Linear({}).fit(data, None)
    expected = IVGMM(data[0], None, x, data[2].T).fit(initial_weight=np.eye(3))
    assert fit.value["b"] == pytest.approx(expected.params.item(), abs=1e-5)
    assert fit.std_error["b"] == pytest.approx(expected.std_errors.item(), rel=1e-3)
    capped = Linear({"b": 50.0}, "L-BFGS-B", 1, "none").fit(data, None)
    assert 10 < capped.value["b"] < 50


@pytest.mark.built_in
def test_the_raw_instruments_find_a_quadratic_law_from_another_start():
    start = dict.fromkeys(BETAS, 0.22) | {"rho_1": 0.9, "alpha_omega": 3.0}
    fit = hhs.RawInstruments(start, iterations=2000, degree=2).fit(panel(n=50_000, rho_2=-0.025), 0)
    for name, value in (BETAS | {"rho_1": 1.0, "rho_2": -0.025}).items():
        assert abs(fit.value[name] - value) < 3.5 * fit.std_error[name] < 0.15


@pytest.mark.built_in
def test_wooldridges_search_leaves_its_plateau_if_it_may_run_on():
    data = panel(n=8000, capital_law="one_period")
    stalled = hhs.StalledWooldridge(BETAS, "L-BFGS-B", 10, "from_start").fit(data, None)
    converged = hhs.StalledWooldridge(BETAS, "BFGS", 5000).fit(data, None)
    assert stalled.value["beta_l"] < 0.45 and converged.value["beta_l"] > 0.47


def test_the_transposed_loadings_are_those_of_a_regression_on_the_shifters():
    design = bgps.TransposedLoadings(markets=20_000, firms=1, latent_wages=True, shift_z2=0.5)
    _, wages, shifters = design.environment(jax.random.key(0))
    regressors = np.hstack([*shifters, np.ones((20_000, 1))])
    fitted = np.linalg.lstsq(regressors, np.hstack(wages))[0].T
    np.testing.assert_allclose(fitted, [[1.1, 0.1, 0], [0.3, 0.9, 0.5]], atol=0.02)
