"""What every built-in design and estimator has to satisfy."""

import equinox as eqx
import jax
import numpy as np
import pytest

import mcsim
from mcsim import catalog, designs, estimators, scorers
from mcsim.engine import program
from mcsim.engine.compiling import compile_for
from mcsim.engine.record import variables_of
from mcsim.store.rows import Rows
from mcsim.study.options import Options
from mcsim.study.plan import make_plan
from mcsim.study.sweep import Cell
from tests.toys import as_frame, fit, sample_of, values

ROLES = {"id": "firm", "time": "year", "output": "output", "free": "l", "state": "k", "proxy": "m"}
PANEL_METHODS = {
    "ols": estimators.Ols(),
    "fixed_effects": estimators.FixedEffects(),
    "naive_iv": estimators.NaiveIv(),
    "op": estimators.OlleyPakes(),
    "lp": estimators.LevinsohnPetrin(),
    "acf": estimators.AckerbergCavesFrazer(),
    "wooldridge": estimators.Wooldridge(),
    "two_proxy_gmm": estimators.TwoProxyGmm(),
    "kleibergen_test": estimators.KleibergenTest(null_value=0.6),
    "sieve_mle": estimators.SieveMle(degree=2),
    "translog_ols": estimators.TranslogOls(),
    "translog_timing": estimators.TranslogTiming(),
    "terc": estimators.Terc(degree=1),
    "imperfect_proxy": estimators.ImperfectProxy(),
}
MARKET_METHODS = {
    "infeasible_tsls": estimators.InfeasibleTsls(),
    "matched_tsls": estimators.MatchedTsls(),
    "matched_gmm": estimators.MatchedGmm(),
    "duality": estimators.Duality(),
}


@pytest.fixture(scope="module")
def panel():
    """An unbalanced panel with every role."""
    sample = sample_of(
        designs.LaborTiming(n=400, kept_periods=4, sigma_labor=0.37, materials_error=0.01)
    )
    own, rng = sample.observed, np.random.default_rng(0)
    instruments = {
        "w": sample.latent["wage"],
        "z": own.state["k"] + rng.normal(size=own.output.shape),
    }
    roles = {"free": own.free, "state": own.state, "proxy": own.proxy, "investment": own.investment}
    return mcsim.Panel(
        own.output, **roles, instruments=instruments, observed=rng.random(own.output.shape) < 0.9
    )


def test_the_tests_cover_the_catalog():
    assert set(PANEL_METHODS | MARKET_METHODS) == set(catalog.components("estimators"))


@pytest.mark.parametrize("name", PANEL_METHODS)
def test_unobserved_rows_are_ignored_and_a_constant_input_is_singular(name, panel):
    def fit_to(data):
        estimate = PANEL_METHODS[name].fit(data, jax.random.key(0))
        return {
            variable: array
            for variable, (_, array) in variables_of(jax.numpy, estimate, {}).items()
        }

    def with_gaps(filler):
        return jax.tree.map(
            lambda x: x if x.dtype == bool else np.where(panel.observed, x, filler), panel
        )

    compiled = compile_for(jax.devices()[0], fit_to, with_gaps(0.0))
    clean = compiled(with_gaps(0.0))
    assert clean["status"] == mcsim.Status.OK
    for filler in (np.nan, 1e6):
        jax.tree.map(np.testing.assert_array_equal, compiled(with_gaps(filler)), clean)
    if name != "kleibergen_test":  # there the state is only a control
        constant = eqx.tree_at(
            lambda data: data.state["k"], with_gaps(0.0), np.full(panel.output.shape, 0.1)
        )
        assert compiled(constant)["status"] != mcsim.Status.OK
    empty = eqx.tree_at(
        lambda data: data.observed, with_gaps(0.0), np.zeros(panel.output.shape, bool)
    )
    assert compiled(empty)["status"] == mcsim.Status.TOO_FEW_OBSERVATIONS


def test_a_real_panel_gets_the_result_of_the_simulations_own_code(panel):
    direct = fit(estimators.Wooldridge(), panel)
    result = mcsim.fit(as_frame(panel), "wooldridge", **ROLES)
    np.testing.assert_allclose(list(result.estimate.values()), values(direct), atol=1e-10)
    np.testing.assert_allclose(
        list(result.std_error.values()), values(direct, "std_error"), atol=1e-10
    )


def test_every_design_and_estimator_lowers_for_cuda(panel):
    ols, tsls = {"ols": estimators.Ols()}, {"tsls": estimators.InfeasibleTsls()}
    priced = {name: PANEL_METHODS[name] for name in ("terc", "naive_iv")}
    studies = [
        (
            designs.LaborTiming(),
            {n: e for n, e in PANEL_METHODS.items() if n not in priced},
            scorers.Accuracy(),
        ),
        (designs.RandomCoefficients(), priced, scorers.LocalResponse()),
        (
            designs.LatentInputs(),
            MARKET_METHODS | {"kernel": estimators.MatchedTsls(first_stage="kernel")},
            None,
        ),
        *(
            (design(), tsls, None)
            for design in (designs.NashInputs, designs.GiftGame, designs.CesInputs)
        ),
        *(
            (design(), ols, None)
            for design in (designs.TwoProxies, designs.Nonseparable, designs.LumpyInvestment)
        ),
        (mcsim.calibrate(mcsim.fit(as_frame(panel), "ols", **ROLES)), ols, None),
    ]
    assert {type(design).__name__ for design, _, _ in studies} == set(designs.__all__)
    for design, methods, scorer in studies:
        plan = make_plan([Cell(design, methods, scorer, 0)], Options(), {})
        (job,) = plan.jobs(plan.wanted(plan.manifest.cells), Rows())
        function = jax.jit(program.sharded_function(job, 4, jax.devices()))
        exported = jax.export.export(function, platforms=["cuda"])(
            program.abstract_arguments(job), np.uint32(0), np.uint32(0)
        )
        assert exported.platforms == ("cuda",) and "lapack" not in exported.mlir_module()
