"""Defaults on designs that are not their paper's, and what they say when they cannot be trusted."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from linearmodels import IV2SLS
from scipy import optimize

import mcsim
from mcsim import designs, estimators
from mcsim.estimators._minima import SelectionRule, rivals
from mcsim.numerics.solvers import Searched
from mcsim.numerics.strength import linear_f
from mcsim.numerics.two_step import two_step_gmm
from tests.toys import as_frame, assert_rate, fit, sample_of, summary_of, values

ROLES = {"id": "firm", "time": "year", "output": "output", "free": "l", "state": "k", "proxy": "m"}


@pytest.mark.parametrize(
    ("minima", "overidentified", "order"),
    [  # each minimum's elasticity, persistence and statistic
        ([(1.6, 0.8, 0.0), (0.6, 0.3, 0.0)], True, [1, 0]),
        ([(1.0, 0.3, 0.0), (0.6, 0.7, 0.0)], False, [1, 0]),
        ([(0.1, 0.9, 30.0), (1.2, 0.7, 0.0), (0.6, 0.7, 0.5)], False, [1, 2, 0]),
        ([(0.1, 0.9, 30.0), (1.2, 0.7, 0.1), (0.6, 0.7, 3.0)], False, [2, 1, 0]),
        ([(0.9, 0.1, 1.0), (0.6, 0.7, 30.0)], True, [1, 0]),
        ([(0.9, 0.1, 1.0), (0.6, 0.7, 3.0)], False, [0, 1]),
        ([(3.0, 0.7, 0.1), (1.2, 0.7, 3.0)], False, [1, 0]),
    ],
)
def test_the_rule_among_minima_is_the_stated_one(minima, overidentified, order):
    points = jnp.array(minima)
    found = Searched(
        points, points[:, 2], None, jnp.full(len(points), True), points[:, 0] == 3, None, None, None
    )
    rule = SelectionRule(lambda point: point[:1], lambda point: point[1], overidentified)
    assert rule.order(found, found.value).tolist() == order


def test_every_rival_is_reported_once():
    points, yes = jnp.array([[0.6], [0.6], [0.1], [3.0], [0.9]]), jnp.full(5, True)
    found = Searched(points, None, None, yes, points[:, 0] == 3, None, None, None)
    told = jax.device_get(rivals(found, jnp.arange(5.0), ["b"], points))
    assert (told["solutions"], told["alternative_b"], told["alternative_2_b"]) == (3, 0.1, 0.9)
    assert told["alternative_2_statistic"] == 4 and np.isnan(told["alternative_3_b"])


def test_acf_takes_the_admissible_root_where_labours_costs_persist():
    frame = as_frame(sample_of(designs.Textbook(rho_labor=0.8, sigma_capital=0.1)).observed)
    result = mcsim.fit(frame, "acf", **ROLES)
    assert abs(result.estimate["l"] - 0.6) < 3.5 * result.std_error["l"] < 0.5
    assert result.diagnostics["alternative_beta_l"] > 1.4


def test_joint_least_squares_and_its_interval_match_a_row_by_row_version():
    frame = as_frame(sample_of(designs.Textbook(n=400, rho=0.9), 1).observed)
    k, m = frame["k"], frame["m"]
    first = sm.OLS(frame["output"], np.c_[frame["l"], k * 0 + 1, k, m, k * k, k * m, m * m]).fit()
    rows = frame.assign(phi=first.fittedvalues - first.params.iloc[0] * frame["l"], e=first.resid)
    pairs = rows.merge(rows.assign(year=rows["year"] + 1), on=["firm", "year"], suffixes=("", "_"))

    def log_ssr(beta):
        net, lagged = (
            pairs["phi"] + pairs["e"] - beta * pairs["k"],
            pairs["phi_"] - beta * pairs["k_"],
        )
        return np.log(((net - np.polynomial.Polynomial.fit(lagged, net, 3)(lagged)) ** 2).sum())

    result = mcsim.fit(frame, estimators.LevinsohnPetrin(second_stage="joint"), **ROLES)
    beta, grid = result.estimate["k"], np.linspace(-1, 2, 601)
    best = optimize.minimize_scalar(
        log_ssr, bounds=(beta - 0.03, beta + 0.03), options={"xatol": 1e-9}
    )
    assert beta == pytest.approx(best.x, abs=1e-5)
    accepted = grid[[len(pairs) * (log_ssr(each) - best.fun) < 3.84 for each in grid]]
    lower, upper = result.interval["k"]
    assert (
        accepted[0] - 0.15 < lower < accepted[0] + 0.01
        and accepted[-1] - 0.01 < upper < accepted[-1] + 0.15
    )
    assert any("criterion is flat" in each for each in result.warnings)


def test_the_strength_of_instruments_is_the_conditional_f_of_sanderson_and_windmeijer():
    rng, n = np.random.default_rng(0), 40_000
    z = np.c_[np.ones(n), rng.normal(size=(n, 3))]
    x = z[:, 1:] @ [[0.3, 0.3], [0.0, 0.03], [0.1, 0.1]] + rng.normal(size=(n, 2))
    left = IV2SLS(x[:, 0], z[:, 0], x[:, 1], z[:, 1:]).fit().resids
    expected = sm.OLS(left, z).fit().fvalue * 3 / 2
    ours = linear_f(np.c_[x, z[:, 0]].T[:, None], z.T[:, None], np.ones((1, n)), 1, None)
    assert expected < 30 and float(ours[0]) == pytest.approx(expected, rel=0.03)


def test_the_strength_is_the_same_from_leverages_as_from_scores():
    rng = np.random.default_rng(0)
    z, weight = rng.normal(size=(4, 1, 300)), np.ones((3, 300))
    x = rng.normal(size=(2, 3, 300)) + z[:2] * 0.3
    np.testing.assert_allclose(
        linear_f(x, z, weight, 2, 0), linear_f(x, z.repeat(3, axis=1), weight, 2, 0), rtol=1e-10
    )


def test_wooldridges_system_is_flagged_where_labour_is_collinear_and_not_where_it_works():
    design = designs.Textbook(n=120, periods=7, sigma_capital=0.2)
    method = estimators.Wooldridge(interval="wald")
    cube = summary_of(design, {"w": method}, 40, sweep={"sigma_labor": [0.3, 0.001]})
    sound, collinear = cube["weak_instruments_rate"].values.ravel()
    assert sound == 0 and collinear > 0.9


def test_weak_instruments_are_warned_of_and_marked():
    design = designs.Textbook(n=300)
    single = estimators.Wooldridge(form="single")
    result = mcsim.fit(as_frame(sample_of(design).observed), single, **ROLES)
    assert any("weak" in each and "form=system" in each for each in result.warnings)
    cube = summary_of(design, {"w": single}, 20, sweep={"rho_labor": [0.0, 0.8]})
    assert cube["weak_instruments_rate"].values.round().ravel().tolist() == [1, 0]
    marks = ["¶" in row[0].mark for row in mcsim.report.table(cube, "coverage").entries]
    assert marks == [True, True, False, False]


@pytest.mark.monte_carlo
def test_terc_is_flagged_where_its_many_instruments_bias_it():
    method, sweep = {"terc": estimators.Terc(errors=False)}, {"price_effect": [0.15, 0.5]}
    found = summary_of(designs.PricedInputs(), method, 20, sweep=sweep).sel(parameter="beta_l")
    assert found["weak_instruments_rate"].values.ravel().tolist() == [1, 0]
    assert (found["bias"] > 0.02).values.ravel().tolist() == [True, False]


def test_terc_controls_for_mean_prices_where_it_can_and_flags_irrelevant_ones():
    method = {"terc": estimators.Terc(degree=1)}
    cube = summary_of(designs.PricedInputs(), method, 10, sweep={"price_effect": [0.5, 0.0]})
    assert abs(cube["bias"].sel(price_effect=0.5)).max() < 0.1  # with mean inputs alone, -0.3
    assert cube["weak_instruments_rate"].values.ravel().tolist() == [0, 1]


def test_errors_by_market_are_linearmodels_and_shares_in_other_units_are_flagged():
    sample = jax.device_get(sample_of(designs.LatentInputs(market_share=0.2)))
    rows = pd.DataFrame(
        {
            n: np.broadcast_to(x, (50, 50)).ravel()
            for n, x in (sample.observed.columns() | sample.latent).items()
        }
    )
    model = IV2SLS(rows["output"], np.ones(2500), rows[["x1", "x2"]], rows[["z1", "z2"]])
    theirs = model.fit(cov_type="clustered", clusters=np.arange(2500) // 50).std_errors
    ours = fit(estimators.InfeasibleTsls(), sample)
    np.testing.assert_allclose(values(ours, "std_error"), theirs * (50 / 47) ** 0.5, rtol=1e-8)
    in_thousands = rows.assign(output=rows["output"] - np.log(1000))
    result = mcsim.fit(
        in_thousands.assign(x1=rows["x1"].where(rows.index % 2 == 0)),
        "duality",
        output="output",
        free=["x1", "x2"],
        wages=["z1", "z2"],
    )
    assert "do not add up" in result.warnings[0]


@pytest.mark.monte_carlo
@pytest.mark.parametrize("firms", [{"markets": 50, "firms": 50}, {"markets": 4000, "firms": 1}])
def test_latent_wages_may_have_correlated_shocks(firms):
    design = designs.LatentInputs(latent_wages=True, eta_correlation=0.5, **firms)
    cube = summary_of(design, {"m": estimators.MatchedTsls()}, 600)
    assert_rate(cube["coverage"].sel(parameter=["alpha_1", "alpha_2"]), 600, 0.95)


def test_minima_are_ranked_by_their_second_step():
    # A noisy moment in large units favours -0.5 in the first step, and a precise one refutes it.
    noise = np.random.default_rng(0).normal(size=(3, 400))
    data = (noise - noise.mean(1, keepdims=True)) * [[0.05], [1e-3], [50]] + [
        [0.25],
        [5e-4],
        [-0.3],
    ]

    def by_row(point):
        return (data - jnp.stack([point**2, 1e-3 * point, 0.01 * point])) / 400

    def search(starts):
        rule = SelectionRule(lambda point: 0 * point)
        return two_step_gmm(lambda point: by_row(point).sum(1), by_row, starts, rule).point[0]

    first_step = [(by_row(jnp.array([x])).sum(1) ** 2).sum() for x in (-0.5, 0.5)]
    assert first_step[0] < first_step[1]
    assert float(jax.jit(search)(jnp.array([[-1.0], [1.0]]))) == pytest.approx(0.5, abs=0.01)


def test_a_file_needs_no_shifters_where_markets_report_both_wages_and_a_giant_is_warned_of():
    columns = jax.device_get(
        sample_of(designs.LatentInputs(markets=25, firms=400)).observed
    ).columns()
    rows = pd.DataFrame({n: np.broadcast_to(x, (25, 400)).ravel() for n, x in columns.items()})
    rows = rows.assign(market=rows.index // 400)[(rows.index < 400) | (rows.index % 400 < 30)]
    hidden = rows.assign(
        z1=rows["z1"].where(rows["x1"].notna()), z2=rows["z2"].where(rows["x2"].notna())
    )
    roles = {"output": "output", "free": ["x1", "x2"], "wages": ["z1", "z2"], "market": "market"}
    whole, latent = (mcsim.fit(frame, "matched_tsls", **roles) for frame in (rows, hidden))
    assert latent.estimate == pytest.approx(whole.estimate) and "by 25 markets" in str(latent)
    assert "count for only 6.9" in latent.warnings[0]


@pytest.mark.monte_carlo
def test_olley_pakes_covers_where_two_minima_nearly_tie():
    cube = summary_of(
        designs.LumpyInvestment(variant="perfect"), {"op": estimators.OlleyPakes()}, 200
    )
    assert_rate(cube["coverage"], 200, 0.95)
