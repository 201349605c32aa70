"""Demirer."""

import dataclasses

import jax.numpy as jnp
import numpy as np
import pytest
from sklearn.ensemble import RandomForestRegressor

import mcsim
from benchmarks.baselines import demirer
from benchmarks.studies import demirer_cell
from mcsim.designs import LumpyInvestment
from mcsim.estimators import ImperfectProxy, ImperfectProxyForest, OlleyPakes
from mcsim.estimators.bounds._groups import Groups, fold
from mcsim.estimators.bounds._leaves import smooth
from tests.toys import as_frame, assert_rate, assert_unbiased, fit, sample_of, summary_of, values

FAR = {"beta_l": (0.6,), "beta_k": (0.6,)}


@pytest.fixture(scope="module")
def sample():
    return sample_of(LumpyInvestment())


def test_the_design_has_lumpy_investment_that_accumulates(sample):
    capital, investment = np.exp(sample.observed.state["k"]), sample.observed.investment
    assert (investment == 0).mean() == pytest.approx(0.53, abs=0.02)
    np.testing.assert_allclose(
        capital[:, 1:], 0.85 * capital[:, :-1] + investment[:, :-1], rtol=1e-12
    )


@pytest.mark.parametrize(
    ("error", "column"), [("labor", "l"), ("capital", "k"), ("investment", "k")]
)
def test_measurement_error_hits_only_its_own_input(error, column):
    drawn = sample_of(LumpyInvestment(error=error, sigma_e=0))
    x = drawn.observed.columns()
    gap = x["output"] - 0.3 * x["k"] - 0.6 * x["l"] - drawn.latent["productivity"]
    expected = {"labor": 0.6 * 0.2, "capital": 0.3 * 0.2}.get(error)
    assert gap.std() == pytest.approx(expected, rel=0.03) if expected else gap.std() > 0.02
    assert np.corrcoef(gap.ravel(), x[column].ravel())[0, 1] < -0.05


def test_each_group_is_divided_by_its_own_propensity():
    # Right group means would hide swapped denominators, so this uses the score without them.
    high = (np.random.default_rng(0).random((1, 1, 20_000)) < 0.2).astype(float)
    groups = Groups(
        fold(jnp.array(high)), fold(jnp.ones((1, 1, 20_000))), fold(jnp.ones((1, 20_000)))
    )
    score = groups.difference(fold(jnp.array(3 * high + 1)), "inverse_propensity")
    assert float(score.mean()) == pytest.approx(3, abs=0.02)  # swapped, it is 2.52


def test_the_moments_and_the_set_match_numpy(sample):
    cell = demirer_cell()
    _, means = ImperfectProxy(grid=FAR, score="doubly_robust", period_effects=False).moment_means(
        sample.observed
    )
    expected = np.array([1, -0.6, -0.6]) @ demirer.scores(cell.translate(sample)).mean(axis=-1)
    np.testing.assert_allclose(means.ravel(), expected, atol=1e-8)
    assert cell.largest_gap(seed=1) < 0.005


@pytest.mark.monte_carlo
def test_the_binding_design_rejects_the_truth_at_about_the_nominal_rate():
    summary = summary_of(
        LumpyInvestment(variant="binding", n=500, burn_in=30),
        {"bounds": ImperfectProxy(grid=FAR, draws=500)},
        600,
    )
    assert 0.025 <= 1 - summary["coverage"].sel(parameter="theta") <= 0.09


@pytest.mark.monte_carlo
def test_the_informative_design_covers_and_has_power():
    grid = {"beta_l": (0.6,), "beta_k": (0.3, 0.55)}
    summary = summary_of(LumpyInvestment(), {"bounds": ImperfectProxy(grid=grid)}, 100).squeeze()
    assert summary["coverage"].sel(parameter="theta") >= 0.95
    assert summary["rejection_surface"].sel(grid_beta_k=0.55) >= 0.75


@pytest.mark.parametrize("moments", ["dominance", "likelihood_ratio"])
def test_the_order_inequalities_point_the_right_way(moments):
    method = ImperfectProxy(
        moments=(moments,), cutoffs=2, state_bins=1, grid={"beta_l": (0.6,), "beta_k": (0.3, 0.6)}
    )
    rejected = fit(method, sample_of(LumpyInvestment(n=20_000))).variables["rejected"][1]
    # Reversed, the inequalities would reject the truth.
    assert rejected.tolist() == [[False, True]]


def test_the_markov_moment_is_the_autocovariance_of_productivity():
    method = ImperfectProxy(moments=("markov",), grid={"beta_l": (0.6,), "beta_k": (0.3,)})
    assert mcsim.identified_set(LumpyInvestment(), method, samples=20)[
        "slack"
    ].item() / 10 == pytest.approx(0.7 * 0.04, rel=0.03)


def test_the_identified_set_is_the_known_half_plane_in_the_binding_design():
    # Only `now` involves labour alone, and it gives beta_l <= 0.6 exactly.
    method = ImperfectProxy(timing=("now",), grid={"beta_l": (0.55, 0.65), "beta_k": (0.0, 0.9)})
    identified = mcsim.identified_set(LumpyInvestment(variant="binding"), method, samples=40)[
        "identified"
    ]
    assert identified.values.tolist() == [[True, True], [False, False]]


def test_a_users_function_and_constant_returns_give_slices_of_the_linear_set(sample):
    def line(parameters, inputs):
        return parameters["share"] * inputs["l"] + (1 - parameters["share"]) * inputs["k"]

    points = np.linspace(0.2, 1, 9).tolist()
    restricted = ImperfectProxy(constant_returns=True, grid={"beta_l": points}).moment_means(
        sample.observed
    )[1]
    own = ImperfectProxy(function=line, grid={"share": points})
    np.testing.assert_allclose(own.moment_means(sample.observed)[1], restricted, atol=1e-9)
    assert values(fit(own, sample), "rejected")[-1]


def test_materials_serve_as_the_proxy_and_as_an_input(sample):
    own = sample.observed
    gross = mcsim.Panel(
        own.output + 0.1 * own.proxy["m"],
        free=own.free | own.proxy,
        state=own.state,
        proxy=own.proxy,
    )
    method = ImperfectProxy(score="inverse_propensity", period_blocks=2, steps=1)
    result = fit(method, mcsim.Sample(gross, truth={"beta_l": 0.6, "beta_m": 0.1, "beta_k": 0.3}))
    assert result.named("covered")["theta"] == 1
    assert (
        values(result, "rejected").shape == (21, 21, 21)
        and 0.05 < values(result, "set_share") < 0.6
    )


@pytest.mark.monte_carlo
def test_olley_pakes_is_right_only_under_the_perfect_proxy():
    method = {"op": OlleyPakes(first_stage_degree=3, selection="largest_state", interval="wald")}
    perfect = summary_of(LumpyInvestment(variant="perfect"), method, 100)
    assert_unbiased(perfect)
    assert_rate(perfect["coverage"], 100, 0.95)
    assert fit(method["op"], sample_of(LumpyInvestment())).named("estimate")["beta_l"] > 0.8


def test_a_function_that_is_undefined_on_its_grid_is_a_status(sample):
    method = ImperfectProxy(
        function=lambda p, x: jnp.log(p["a"]) * x["l"], grid={"a": (-1.0, 2.0)}, moments=("markov",)
    )
    assert fit(method, sample).status == mcsim.Status.NOT_FINITE


def test_smoothing_by_leaves_is_the_forests_own_prediction():
    rng = np.random.default_rng(0)
    x, y = rng.normal(size=(2, 200, 2)), rng.normal(size=(2, 200))
    settings = {"min_samples_leaf": 20, "bootstrap": False, "max_features": 1, "random_state": 0}
    forests = [RandomForestRegressor(4, **settings).fit(x[half], y[half]) for half in (0, 1)]
    leaves = [[f.apply(x[half]).T, f.apply(x[1 - half]).T] for half, f in enumerate(forests)]
    ours = smooth(np.swapaxes(leaves, 1, 2), 22, y[:, None], np.ones((2, 200)))[:, 0]
    np.testing.assert_allclose(
        ours, [forests[1].predict(x[0]), forests[0].predict(x[1])], atol=1e-12
    )


def test_the_forests_have_the_settings_and_defaults_of_the_series():
    series, forest = (
        {field.name: field.default for field in dataclasses.fields(each)}
        for each in (ImperfectProxy, ImperfectProxyForest)
    )
    del series["nuisance_degree"], forest["trees"], forest["leaf_size"]
    assert forest == series


def test_forests_give_nearly_the_set_of_the_series():
    frame = as_frame(sample_of(LumpyInvestment(n=1000, periods=4)).observed)
    frame["investment"] = np.log(frame["investment"].where(frame["investment"] > 0)).fillna(-np.inf)
    roles = {"id": "firm", "time": "year", "output": "output", "free": "l", "state": "k"}
    series, forest = (
        mcsim.fit(frame, name, investment="investment", **roles).diagnostics["set_share"]
        for name in ("imperfect_proxy", "imperfect_proxy_forest")
    )
    assert 0.1 < series < 0.8 and forest == pytest.approx(series, abs=0.05)


@pytest.mark.parametrize("moments", [("mean",), ("mean", "dominance")])
def test_the_forests_test_answers_for_its_own_sample_as_on_its_grid(moments):
    axis = (0.0, 0.3, 0.6, 0.9)
    method = ImperfectProxyForest(trees=5, moments=moments, grid={"beta_l": axis, "beta_k": axis})
    panels = [sample_of(LumpyInvestment(n=300, periods=3, beta_l=b)).observed for b in (0.2, 0.7)]
    regions = [method.fit(panel, np.random.default_rng(0)).confidence_set for panel in panels]
    assert (regions[0].accepted != regions[1].accepted).any()
    for region in regions:
        asked = [[bool(region.accepts([l, k])) for k in axis] for l in axis]
        assert asked == region.accepted.tolist()
