"""Designs that meet a paper's assumptions and strain its method: a fit holds, or is flagged."""

import numpy as np
import pandas as pd
import pytest
from scipy import special

import mcsim
from mcsim import designs, estimators
from mcsim.designs._stress.censored_investment import CensoredInvestment
from mcsim.designs._stress.curved_rules import CurvedRules
from mcsim.designs._stress.few_firms import FewFirms
from mcsim.designs._stress.skewed_innovations import SkewedInnovations
from mcsim.designs._stress.thin_overlap import ThinOverlap
from mcsim.estimators.bounds._groups import _logit
from tests.toys import assert_rate, assert_unbiased, fit, run, sample_of, summary_of, values


@pytest.mark.monte_carlo
def test_the_two_proxy_likelihood_gives_no_interval_where_it_is_weak_or_on_its_boundary():
    draws = run(CensoredInvestment(), estimators.TwoProxyMle(), 60, sweep={"response": [0.15, 1.2]})
    flags = draws["diagnostics"].sel(diagnostic=["weak_instruments", "on_boundary"])
    flagged = (flags == 1).any("diagnostic")
    assert (draws["std_error"].isnull().all("parameter") == flagged).all()
    faint, strong = flagged.mean("replication").values.ravel()
    assert faint > 0.7 and strong < 0.1
    assert_rate(mcsim.summarize(draws)["coverage"].sel(response=1.2), 60, 0.95)


def test_the_propensity_converges_where_overlap_is_thin():
    rng = np.random.default_rng(0)
    k = rng.normal(size=2000)
    true = special.expit(-5 - 4 * k)
    basis, high = np.stack([k**power for power in range(4)]), rng.random((1, 2000)) < true
    fitted = special.expit(_logit(high.astype(float), basis, np.ones(2000)) @ basis)
    assert np.abs(fitted - true).mean() < 0.02


@pytest.mark.monte_carlo
def test_the_bounds_cover_under_thin_overlap_and_the_papers_score_is_flagged():
    methods = {
        "default": estimators.ImperfectProxy(),
        "paper": estimators.ImperfectProxy(score="doubly_robust"),
    }
    cube = summary_of(ThinOverlap(slope=-1.2), methods, 100)
    assert_rate(cube["coverage"].sel(estimator="default", parameter="theta"), 100, 0.95)
    assert cube["thin_overlap_rate"].values.tolist() == [0, 1]


@pytest.mark.monte_carlo
@pytest.mark.parametrize("rules", ["floor", "bent"])
def test_the_overidentification_test_has_its_size_and_power_under_curved_rules(rules):
    method = estimators.MatchedTsls(overidentification=True)
    cube = summary_of(CurvedRules(rules=rules), method, 150, sweep={"input_error": [0.0, 0.3]})
    size, power = cube["test_rejection_rate"].values.ravel()
    assert_rate(size, 150, 0.05)
    assert power > 0.8


@pytest.mark.monte_carlo
def test_the_sieve_likelihoods_cover_under_skewed_innovations():
    methods = {"mle": estimators.SieveMle(), "control": estimators.SieveControlFunction()}
    cube = summary_of(SkewedInnovations(n=2000), methods, 100).sel(parameter=["beta_l", "beta_k"])
    assert_unbiased(cube)
    assert_rate(cube["coverage"], 100, 0.95)
    assert (cube["often_floored_rate"] == 0).all() and (cube["weak_identification_rate"] == 0).all()


@pytest.mark.monte_carlo
def test_the_spreads_of_elasticities_hold_neither_the_trend_nor_the_noise_of_the_fit():
    design = SkewedInnovations(n=500, periods=10, law="normal", tilt=0.1, growth=0.1, missing=0.0)
    cube = summary_of(design, estimators.SieveMle(counterfactuals=True, trend_degree=1), 40)
    assert_unbiased(cube.sel(parameter=["sd_l_at_mean", "sd_l_at_actual"]), slack=0.002)


@pytest.mark.monte_carlo
def test_tercs_errors_match_its_spread_on_a_small_unbalanced_panel():
    cube = summary_of(FewFirms(), estimators.Terc(), 200).sel(parameter=["beta_l", "beta_k"])
    assert (abs(cube["model_se"] / cube["sd"] - 1) < 0.25).all()
    assert_rate(cube["coverage"], 200, 0.95)


@pytest.mark.built_in
def test_empty_firms_do_not_make_tercs_series_richer():
    panel = sample_of(FewFirms(n=2000, missing=0.0)).observed
    roles = {"free": panel.free, "state": panel.state, "instruments": panel.instruments}
    few = np.broadcast_to(np.arange(2000)[:, None] < 250, panel.output.shape)
    padded = mcsim.Panel(panel.output, **roles, observed=few)
    cut = {role: {name: x[:250] for name, x in each.items()} for role, each in roles.items()}
    first, second = (
        fit(estimators.Terc(), each) for each in (padded, mcsim.Panel(panel.output[:250], **cut))
    )
    for variable in ("estimate", "std_error"):
        np.testing.assert_allclose(values(first, variable), values(second, variable), rtol=1e-5)


@pytest.mark.built_in
@pytest.mark.parametrize(("firms", "degree"), [(300, 2), (5000, 3)])
def test_the_first_stage_grows_with_the_firms(firms, degree):
    sample = sample_of(designs.Textbook(n=firms, periods=3))
    default, pinned, other = (
        values(fit(estimators.LevinsohnPetrin(first_stage_degree=each), sample))
        for each in (None, degree, 5 - degree)
    )
    assert (default == pinned).all() and (default != other).all()


@pytest.mark.built_in
def test_one_large_market_does_not_give_each_small_one_a_fit_of_its_own():
    rng = np.random.default_rng(0)
    market = np.repeat(np.arange(201), [200] + [12] * 200)
    (w1, w2), u = 0.3 * rng.normal(size=(2, 201))[:, market], 0.4 * rng.normal(size=len(market))
    x1, x2, first = 1.5 * u - w1, 1.5 * u - w2, rng.random(len(market)) < 0.5
    y = 0.45 * x1 + 0.2 * x2 + u + 0.1 * rng.normal(size=len(market))
    frame = pd.DataFrame({"market": market, "y": y, "w1": w1, "w2": w2})
    frame["x1"], frame["x2"] = np.where(first, x1, np.nan), np.where(first, np.nan, x2)
    roles = {"market": "market", "output": "y", "free": ["x1", "x2"], "wages": ["w1", "w2"]}
    default, pooled = (
        mcsim.fit(frame, estimators.MatchedTsls(scope=scope), **roles)
        for scope in ("auto", "pooled")
    )
    assert default.estimate == pytest.approx(pooled.estimate)


@pytest.mark.built_in
def test_a_first_stage_that_rests_on_its_floor_is_flagged():
    data = sample_of(CurvedRules(rules="linear")).observed
    falling = mcsim.CrossSection(-data.output, inputs=data.inputs, wages=data.wages)
    flags = [fit(estimators.MatchedTsls(), each).named("diagnostics") for each in (data, falling)]
    assert [each["often_floored"] for each in flags] == [0, 1]
    assert flags[0]["floored_slopes"] == 0 and flags[1]["floored_slopes"] > 0.9


@pytest.mark.monte_carlo
def test_acf_finds_the_true_root_where_labour_moves_mostly_with_productivity():
    design = mcsim.designs.Textbook(
        n=500, periods=5, rho=0.55, sigma_omega=0.24, rho_labor=0.8, sigma_labor=0.14
    )
    cube = mcsim.summarize(
        mcsim.run(design, mcsim.estimators.AckerbergCavesFrazer(), replications=40)
    )
    assert (cube["coverage"] >= 0.8).all() and abs(cube["median_bias"]).max() < 0.1


@pytest.mark.monte_carlo
def test_acf_is_flagged_where_it_takes_the_root_of_a_more_persistent_cost_shock():
    design = mcsim.designs.Textbook(rho=0.6, response=3.0, sigma_omega=0.15)
    method, sweep = mcsim.estimators.AckerbergCavesFrazer(), {"rho_labor": [0.2, 0.85]}
    draws = mcsim.run(design, method, sweep=sweep, replications=20).squeeze()
    flagged = draws["diagnostics"].sel(diagnostic="doubtful_root")
    is_spurious = draws["estimate"].sel(parameter="beta_l") > 0.85
    assert is_spurious.sel(rho_labor=0.85).sum() >= 10
    assert flagged.where(is_spurious).mean() > 0.9 and flagged.sel(rho_labor=0.2).sum() <= 1


@pytest.mark.monte_carlo
def test_matched_tsls_is_flagged_where_wages_hardly_vary_and_not_at_home():
    weak = {"var_z1": 0.006, "var_z2": 0.005, "cov_z": 0.0, "sigma_u": 0.8, "market_share": 0.4}
    sweep = {"case": {"home": {}, "weak": weak}}
    draws = mcsim.run(
        mcsim.designs.LatentInputs(), mcsim.estimators.MatchedTsls(), sweep=sweep, replications=200
    )
    home, weak = mcsim.summarize(draws)["weak_instruments_rate"].values.ravel()
    assert home < 0.05 and weak > 0.93
