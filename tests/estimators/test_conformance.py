"""What every built-in design and estimator has to satisfy."""

from functools import partial
from types import SimpleNamespace

import equinox as eqx
import jax
import numpy as np
import pytest

import mcsim
from mcsim import catalog, designs, estimators, scorers
from mcsim.engine import back_ends
from mcsim.engine.compiled import program
from mcsim.engine.compiled.compiling import traced_for
from mcsim.engine.record import variables_of
from mcsim.engine.trace.tracing import Traced
from mcsim.store.rows import RowStore
from mcsim.study.options import Options
from mcsim.study.plan import make_plan
from mcsim.study.sweep import Cell
from tests.toys import as_frame, fit, run, sample_of, values

ROLES = {
    "id": "firm",
    "time": "year",
    "output": "output",
    "free": ["l", "h"],
    "state": "k",
    "proxy": "m",
}
STEPS = (0.0, 0.3, 0.6, 0.9)
PANEL_METHODS = {
    "ols": estimators.Ols(),
    "fixed_effects": estimators.FixedEffects(),
    "naive_iv": estimators.NaiveIv(),
    "op": estimators.OlleyPakes(),
    "lp": estimators.LevinsohnPetrin(),
    "acf": estimators.AckerbergCavesFrazer(),
    "wooldridge": estimators.Wooldridge(),
    "gnr": estimators.GandhiNavarroRivers(degree=2),
    "dynamic_panel": estimators.DynamicPanel(first_lag=2),
    "two_proxy_gmm": estimators.TwoProxyGmm(),
    "kleibergen_test": estimators.KleibergenTest(null_value=0.6, grid_points=5),
    "sieve_mle": estimators.SieveMle(degree=2),
    "translog_ols": estimators.TranslogOls(),
    "translog_timing": estimators.TranslogTiming(),
    "two_proxy_mle": estimators.TwoProxyMle(hermite_degree=3, nodes=4),
    "sieve_control_function": estimators.SieveControlFunction(),
    "imperfect_proxy_forest": estimators.ImperfectProxyForest(
        trees=3, grid=dict.fromkeys(("beta_l", "beta_h", "beta_k"), STEPS)
    ),
    "terc": estimators.Terc(degree=1),
    "imperfect_proxy": estimators.ImperfectProxy(
        grid=dict.fromkeys(("beta_l", "beta_h", "beta_k"), STEPS)
    ),
}
MARKET_METHODS = {
    "infeasible_tsls": estimators.InfeasibleTsls(),
    "matched_tsls": estimators.MatchedTsls(),
    "matched_gmm": estimators.MatchedGmm(),
    "duality": estimators.Duality(),
    "matched_sieve_iv": estimators.MatchedSieveIv(degree=2, function_degree=2),
    "matched_quantile_iv": estimators.MatchedQuantileIv(quantiles=(0.5,)),
    "two_group_test": estimators.TwoGroupTest(),
}


WITHOUT_YEAR_EFFECTS = ("sieve_mle", "translog_timing", "sieve_control_function")
WITHOUT_DUMMIES = (*WITHOUT_YEAR_EFFECTS, "terc", "imperfect_proxy", "imperfect_proxy_forest")
OTHER_FORMS = {"translog_acf": estimators.AckerbergCavesFrazer(form="translog")}
WITH_A_CONTROL = ("matched_sieve_iv", "matched_quantile_iv", "two_group_test")
# Their polynomials are the same in every year, so their arguments must have been deflated.
ONLY_IN_OUTPUT = ("op", "lp", "acf", "wooldridge", "gnr", "kleibergen_test", "translog_ols")


@pytest.fixture(scope="module")
def panel():
    """An unbalanced panel with every role, and two free inputs."""
    design = designs.Textbook(
        n=500, periods=4, rho_labor=0.8, sigma_capital=0.2, observed_shocks=True
    )
    own, rng = jax.device_get(sample_of(design).observed), np.random.default_rng(0)
    price = rng.normal(size=(500, 1)) + 0.5 * rng.normal(size=own.output.shape)
    h = 0.3 * (own.proxy["m"] - price + 0.2 * rng.normal(size=price.shape))
    return mcsim.Panel(
        own.output + 0.2 * h,
        free=own.free | {"h": h},
        state=own.state,
        proxy=own.proxy,
        investment=own.investment,
        instruments=own.instruments | {"p": price},
        observed=rng.random(price.shape) < 0.9,
    )


def test_the_tests_cover_the_catalog():
    assert set(PANEL_METHODS | MARKET_METHODS) == set(catalog.components("estimators"))


def fitter(method, example):
    """One trace, from data to each number by its variable and label."""

    in_python = isinstance(method, mcsim.PythonEstimator)

    def fit_to(data):
        randomness = np.random.default_rng(0) if in_python else jax.random.key(0)
        variables = variables_of(jax.numpy, method.fit(data, randomness), {})
        kept = variables.keys() & {"estimate", "std_error", "lower", "upper", "p_value"}
        labelled = {
            (variable, label): number
            for variable in kept
            for label, number in zip(
                *variables[variable][0].values(), variables[variable][1], strict=True
            )
        }
        return variables["status"][1], labelled

    function = fit_to if in_python else partial(back_ends.call, Traced.of(fit_to, example))
    return lambda data: jax.tree.map(float, function(data))


def assert_same(result, expected, but=(), names=None):
    (status, numbers), names = result, names or {}
    renamed = {(variable, names.get(label, label)): x for (variable, label), x in numbers.items()}
    kept = {key: number for key, number in expected[1].items() if key[1] not in but}
    assert status == mcsim.Status.OK and kept
    assert {key: renamed[key] for key in kept} == pytest.approx(
        kept, rel=2e-4, abs=1e-6, nan_ok=True
    )


def changed(data, **columns):
    def place(data, name):
        roles = (getattr(data, role, {}) for role in ("free", "state", "proxy", "inputs", "wages"))
        return next((role[name] for role in roles if name in role), getattr(data, name, None))

    return eqx.tree_at(lambda data: [place(data, n) for n in columns], data, [*columns.values()])


@pytest.mark.parametrize("name", PANEL_METHODS | OTHER_FORMS)
def test_a_panel_estimator_is_invariant_and_knows_when_it_fails(name, panel):
    method = (PANEL_METHODS | OTHER_FORMS)[name]
    if name == "gnr":  # it needs gross output, and the share of its flexible input
        noise = 0.1 * np.random.default_rng(3).normal(size=panel.output.shape)
        panel = mcsim.Panel(
            panel.output + 0.3 * panel.proxy["m"] + noise,
            free=panel.proxy,
            state=panel.free | panel.state,
            investment=panel.investment,
            observed=panel.observed,
            share=np.log(0.3) - noise,
        )
    if name == "two_proxy_mle":  # its likelihood has no maximum if a proxy is exact
        errors = 0.2 * np.random.default_rng(3).normal(size=(2, *panel.output.shape))
        noisy = {
            "m": panel.proxy["m"] + errors[0],
            "investment": panel.investment * np.exp(errors[1]),
        }
        panel = changed(panel, **noisy)
    if name not in WITHOUT_DUMMIES:
        dummies = {f"year{t}": np.broadcast_to(np.eye(4)[t], panel.output.shape) for t in (1, 2, 3)}
        panel = eqx.tree_at(lambda data: data.controls, panel, dummies)
    fit_to, own = fitter(method, panel), panel.columns()
    clean = fit_to(panel)

    for filler in (np.nan, 1e6):
        gaps = jax.tree.map(
            lambda x, f=filler: x if x.dtype == bool else np.where(panel.observed, x, f), panel
        )
        np.testing.assert_equal(fit_to(gaps), clean)
    order = np.random.default_rng(1).permutation(len(panel.output))
    assert_same(fit_to(jax.tree.map(lambda x: x[order], panel)), clean)
    swapped = fit_to(changed(panel, l=own["h"], h=own["l"]))
    pairs = [
        ("beta_l", "beta_h"),
        *((f"translog_l_{x}", f"translog_h_{y}") for x, y in ("lh", "kk")),
    ]
    assert_same(swapped, clean, names=dict(pairs + [pair[::-1] for pair in pairs]))

    def shifted(shifts, names=("output", "l", "k", "m")):
        logs = {each: own[each] + shift for each, shift in zip(names, shifts, strict=False)}
        factor = np.exp(shifts[-1] * (len(names) > 1))
        return fit_to(changed(panel, **logs, investment=own["investment"] * factor))

    assert_same(shifted([7.0, -3.0, 11.0, 5.0, 9.0]), clean, but=["intercept"])
    if name not in WITHOUT_YEAR_EFFECTS:
        effects = np.random.default_rng(2).normal(size=(5, 4))
        result = (
            shifted(effects, ["output"])
            if name in (*ONLY_IN_OUTPUT, *OTHER_FORMS)
            else shifted(effects)
        )
        assert_same(result, clean, but=["intercept", "beta_year1", "beta_year2", "beta_year3"])

    if name != "kleibergen_test":  # there the state is only a control
        assert fit_to(changed(panel, k=np.full(panel.output.shape, 0.1)))[0] != mcsim.Status.OK
    if name not in (*WITHOUT_YEAR_EFFECTS, *ONLY_IN_OUTPUT, "kleibergen_test"):
        national = np.broadcast_to([2.3, 0.7, 5.1, 1.9], panel.output.shape)
        assert fit_to(changed(panel, k=national))[0] != mcsim.Status.OK
    empty = changed(panel, observed=np.zeros(panel.output.shape, bool))
    assert fit_to(empty)[0] == mcsim.Status.TOO_FEW_OBSERVATIONS


@pytest.mark.parametrize("name", MARKET_METHODS)
def test_an_estimator_of_markets_is_invariant(name):
    extras = {"control_effect": 0.2, "survey_tilt": 0.5} if name in WITH_A_CONTROL else {}
    sample = jax.device_get(sample_of(designs.CesInputs(markets=60, firms=40, rho=-1.0, **extras)))
    latent = {each: sample.latent[each] for each in ("x1", "x2")}

    def given(data, latent=latent):
        return mcsim.Sample(data, latent) if MARKET_METHODS[name].oracle else data

    data, own = sample.observed, sample.observed.columns()
    fit_to = fitter(MARKET_METHODS[name], given(data))
    clean = fit_to(given(data))
    assert_same(fit_to(jax.tree.map(lambda x: np.flip(x) if np.ndim(x) else x, given(data))), clean)

    swapped = changed(data, x1=own["x2"], x2=own["x1"], z1=own["z2"], z2=own["z1"])
    result = fit_to(given(swapped, {"x1": latent["x2"], "x2": latent["x1"]}))
    pairs = [(f"alpha_1{end}", f"alpha_2{end}") for end in ("", "_q50", "_difference")]
    pairs.append(("optimality_x1", "optimality_x2"))
    assert_same(result, clean, ["weight"], dict(pairs + [pair[::-1] for pair in pairs]))

    # Other units of one input and of money. Shares of revenue need the wages to follow.
    shifts = {"output": 3.0, "x1": 7.0, "z1": -4.0, "z2": 3.0}
    moved = changed(data, **{each: own[each] + shift for each, shift in shifts.items()})
    assert_same(
        fit_to(given(moved, latent | {"x1": latent["x1"] + 7})),
        clean,
        ["alpha_0", "alpha_0_difference", "weight"],
    )


def test_a_real_panel_gets_the_result_of_the_simulations_own_code(panel):
    direct = fit(estimators.Wooldridge(), panel)
    result = mcsim.fit(as_frame(panel), "wooldridge", **ROLES)
    np.testing.assert_allclose(list(result.estimate.values()), values(direct), atol=1e-10)
    np.testing.assert_allclose(
        list(result.std_error.values()), values(direct, "std_error"), atol=1e-10
    )


OLS, TSLS = {"ols": estimators.Ols()}, {"tsls": estimators.InfeasibleTsls()}
FURTHER = OTHER_FORMS | {
    "imperfect_proxy": estimators.ImperfectProxy(),
    "kernel": estimators.MatchedTsls(first_stage="kernel"),
}


def among(names):
    return {name: (PANEL_METHODS | MARKET_METHODS | FURTHER)[name] for name in names.split()}


STUDIES = {
    "Textbook": (
        designs.Textbook(n=300, periods=4, rho_labor=0.8, sigma_capital=0.2),
        among("op lp acf wooldridge translog_acf kleibergen_test"),
    ),
    "FirmEffects": (designs.FirmEffects(n=300), among("fixed_effects dynamic_panel")),
    "TwoProxies": (designs.TwoProxies(), among("two_proxy_gmm two_proxy_mle")),
    "Nonseparable": (
        designs.Nonseparable(),
        among("sieve_mle sieve_control_function translog_ols translog_timing"),
        scorers.Accuracy(),
    ),
    "LumpyInvestment": (designs.LumpyInvestment(), among("imperfect_proxy")),
    "GrossOutput": (designs.GrossOutput(), among("gnr")),
    "RandomCoefficients": (
        designs.RandomCoefficients(),
        among("terc naive_iv"),
        scorers.LocalResponse(),
    ),
    "LatentInputs": (
        designs.LatentInputs(control_effect=0.1),
        MARKET_METHODS | among("kernel"),
    ),
    **{
        name: (getattr(designs, name)(), TSLS)
        for name in ("NashInputs", "GiftGame", "CesInputs", "CurvedInputs", "BiasedInputs")
    },
    **{
        name: (getattr(designs, name)(), OLS)
        for name in ("LaborTiming", "PricedInputs", "SequentialInputs")
    },
}


@pytest.fixture(params=designs.__all__)
def study(request):
    """Each design, with its estimators and its scorer."""
    if request.param == "FittedPanel":
        frame = as_frame(request.getfixturevalue("panel"))
        return mcsim.calibrate(mcsim.fit(frame, "lp", **ROLES)), OLS, None
    return (*STUDIES[request.param], None)[:3]


def test_those_studies_have_every_estimator():
    tried = {
        type(each).__name__ for _, methods, *_ in STUDIES.values() for each in methods.values()
    }
    assert set(estimators.__all__) - tried == {"ImperfectProxyForest"}


def test_every_design_and_estimator_lowers_for_cuda(study):
    plan = make_plan([Cell(*study, 0)], Options(), {})
    (job,) = plan.jobs(plan.wanted(plan.manifest.cells), RowStore())
    zero, stand_in = np.uint32(0), SimpleNamespace(platform="gpu")
    function = program.sharded_function(job, 4, [stand_in])
    traced, _ = traced_for([stand_in], function, program.abstract_arguments(job), zero, zero)
    text = traced.lower(lowering_platforms=("cuda",)).as_text()
    assert not any(each in text for each in ("lapack", "callback", "optimization_barrier"))


def test_every_design_and_estimator_agrees_between_the_back_ends(study):
    design, methods, scorer = study
    compiled, interpreted = (
        run(design, methods, 4, scorer=scorer, compile=x) for x in (True, False)
    )
    assert (compiled["status"] == interpreted["status"]).all() and (compiled["status"] == 0).any()
    for name in {"estimate", "std_error", "truth", "lower", "p_value", "scores"} & set(compiled):
        np.testing.assert_allclose(compiled[name], interpreted[name], rtol=1e-4, atol=1e-6)
