"""The claims that the docs make of the committed results. `nox -s results` makes them anew."""

from collections import Counter

import numpy as np
import pandas as pd
import pytest

from mcsim import catalog
from mcsim.analysis.comparison import VERDICTS, compare, read_comparison, read_published
from mcsim.cli.config.composition import compose
from mcsim.report.tables.published import scoreboard_page
from mcsim.store.netcdf import read_cube
from tests.conftest import ROOT
from tests.toys import assert_rate

RESULTS = ROOT / "results"


def summary(name):
    (path,) = RESULTS.glob(f"*/{name}/summary.nc")
    return read_cube(path)


@pytest.fixture(scope="module")
def comparison():
    return pd.concat(map(read_comparison, sorted(RESULTS.glob("reproductions/*/*/comparison.csv"))))


def test_every_published_number_has_a_verdict_and_is_on_the_scoreboard(comparison):
    assert comparison["id"].nunique() == len(comparison) == 1875
    assert comparison["verdict"].isin(VERDICTS).all() and comparison["reproduced"].notna().all()
    assert (comparison["n_valid"] > 0.95 * comparison["replications"]).all()
    assert scoreboard_page(comparison) in (RESULTS / "README.md").read_text(encoding="utf-8")


@pytest.mark.parametrize("name", ["bgps/table9", "hhs/table6", "ahp/table4", "li/tableA7"])
def test_a_committed_comparison_follows_from_its_summary(comparison, name):
    (point,) = compose([f"experiment={name}"], [], multirun=False).points
    published = read_published(
        ROOT / "experiments" / name.partition("/")[0] / "published.csv", name
    )
    again = compare(summary(name), published, point.config["published"])
    np.testing.assert_allclose(
        again["reproduced"], comparison.query("table == @name")["reproduced"]
    )


@pytest.mark.parametrize(
    ("pattern", "floor"),
    [
        ("bgps/table2/.*alpha_[12]", 0.9),
        ("bgps/table9/.*alpha_[12]", 0.65),
        ("hhs/table2/", 0.9),
        *((f"hhs/table{table}/.*P={degree}", 0.8) for table in (3, 7) for degree in (1, 2)),
        ("hhs/.*/ols/", 0.9),
        ("hhs/table5/", 0.55),
        ("hhs/table6/.*P=2", 0.6),
        ("ahp/table3/", 0.92),
        ("ahp/table4/", 0.92),
    ],
)
def test_the_share_within_tolerance_does_not_fall(comparison, pattern, floor):
    assert comparison[comparison["id"].str.match(pattern)]["within_tolerance"].mean() >= floor


@pytest.mark.parametrize("table", range(1, 8))
def test_under_one_percent_of_two_proxy_fits_fail(table):
    assert (summary(f"hhs/table{table}")["n_failed"].sel(estimator="hhs") < 25).all()


def test_most_published_numbers_are_within_tolerance(comparison):
    assert comparison["within_tolerance"].mean() >= 0.81
    assert set(comparison["design"]) == {"as stated", "calibrated", "reconstructed"}


def test_each_number_that_is_called_shown_is_given_by_its_diagnosis(comparison):
    shown = comparison[comparison["shown_by"] != ""]
    assert len(shown) >= 186 and not shown["within_tolerance"].any()
    for name, rows in shown.groupby("shown_by"):
        (point,) = compose([f"experiment={name}"], [], multirun=False).points
        rules, paper = point.config["published"], name.partition("/")[0]
        published = read_published(ROOT / "experiments" / paper / "published.csv", rules["table"])
        again = compare(summary(name), published, rules).set_index("id")
        assert again.loc[rows["id"], "within_tolerance"].all()


def test_the_spreads_of_a_nonlinear_law_move_with_the_instruments():
    spread = summary("hhs/instruments")["sd"].sel(parameter="rho_1").isel(law=[1, 2])
    assert (spread.sel(choice="fewer") > 3 * spread.sel(choice="ours")).all()


def test_in_the_stress_study_every_interval_covers_or_is_flagged():
    designs = Counter()
    for folder in (RESULTS / "studies" / "stress").iterdir():
        cube = summary(f"stress/{folder.name}")
        weak = cube.get("weak_instruments_rate", 0 * cube["n_run"]).fillna(0)
        flagged = weak > 0.5
        short = cube["coverage"] < 0.92 - 2 * cube["coverage_mcse"]
        assert not (short & ~flagged).any(), folder.name
        assert (cube["n_failed"] <= 0.01 * cube["n_run"]).all(), folder.name
        # The likelihood withholds the interval of a fit that it flags.
        withheld = weak.where(cube["estimator"] == "two_proxy_mle", 0)
        accounted = cube["n_interval"] / cube["n_run"] + withheld
        lacking = cube["coverage"].notnull() & (accounted < 0.98)
        assert not (lacking & ~flagged).any(), folder.name
        designs.update(
            dict.fromkeys(cube["estimator"].values.tolist(), cube.sizes.get("design", 1))
        )
    assert min(designs[name] for name in catalog.components("estimators")) >= 3


def test_lis_orderings_hold():
    def errors(table):
        scores = summary(f"li/tableA{table}")["mean_score"].sel(
            estimator="terc", score="relative_squared_error"
        )
        return scores.sel(quantity=["ape", "lar"])

    sizes, degrees, shocks = errors(7), errors(8), errors(9)
    assert (shocks.diff("quantity") > 0).all()
    assert (sizes.sel(n=1000).diff("periods") < 0).all()
    assert (sizes.sel(periods=2, quantity="lar").diff("n") < 0).all()
    assert (shocks.sel(shock=["output", "elasticity"]) > shocks.sel(shock="none")).all()
    assert degrees.sel(degree=1, quantity="ape") > degrees.sel(degree=2, quantity="ape")
    assert degrees.sel(degree=3, quantity="lar") > degrees.sel(degree=2, quantity="lar")
    for name, factor in (("li/tableA5", 1.5), ("li/strong", 4)):
        bias = abs(summary(name)["bias"])
        assert (bias.sel(estimator="ols") > factor * bias.sel(estimator="terc")).all()


def test_the_corrected_intervals_cover():
    coverage = summary("bgps/coverage")["coverage"]
    assert_rate(coverage.sel(estimator="corrected", latency_u=0), 2000, 0.95)
    assert_rate(coverage.sel(estimator="corrected_estimated_lambda"), 2000, 0.95)


def test_demirers_tests_have_their_size_and_power():
    theta = {"estimator": "imperfect_proxy", "parameter": "theta"}
    assert summary("demirer/coverage")["coverage"].sel(theta) >= 0.95
    assert 0.025 <= 1 - summary("demirer/size")["coverage"].sel(theta) <= 0.09
    power = summary("demirer/power")["rejection_surface"].sel(estimator="imperfect_proxy")
    assert power.sel(grid_beta_k=0.55, grid_beta_l=0.6) >= 0.75
    orders = summary("demirer/orders").sel(estimator=["dominance", "likelihood_ratio"])
    assert (1 - orders["coverage"].sel(variant="binding", parameter="theta") <= 0.09).all()
    assert (orders["rejection_surface"].sel(variant="informative") > 0.1).all()


@pytest.mark.parametrize(
    ("name", "estimator", "parameter"),
    [
        ("bgps/sieve_iv", "matched_sieve_iv", "alpha_1"),
        ("bgps/quantile_iv", "matched_quantile_iv", "alpha_1_q25"),
        ("hhs/likelihood", "two_proxy_mle", "beta_k"),
        ("hhs/structural", "two_proxy_gmm", "structural_rho_1"),
        ("hhs/demand", "quadratic", "beta_l"),
        ("li/intervals", "terc", "beta_l"),
        ("ahp/control_function", "sieve_control_function", "beta_l"),
        ("ahp/second_order", "second_order", "beta_l"),
        ("ahp/counterfactuals", "sieve_mle", "mean_l_at_median"),
        ("ahp/counterfactuals", "sieve_mle", "mrts_rise_p90"),
    ],
)
def test_the_further_estimators_errors_fall_and_their_intervals_cover(name, estimator, parameter):
    cube = summary(name).sel(estimator=estimator, parameter=parameter)
    assert cube["rmse"].size == 3 and (np.diff(cube["rmse"]) < 0).all()
    assert (cube["coverage"] >= 0.92 - 2 * cube["coverage_mcse"]).all()


def test_lis_second_moments_improve_on_one_series_and_lose_their_bias_on_a_longer_one():
    cube = summary("li/extensions").sel(estimator="terc")
    columns = cube["mean_diagnostic"].sel(diagnostic="columns").values
    assert columns[0] == columns[1] < columns[2]
    squares = cube.sel(parameter=["square_beta_l", "square_beta_k"])
    assert (squares["rmse"].sel(n=[1000, 2000]) < squares["rmse"].sel(n=500)).all()
    assert (abs(squares["bias"]) < 2 * squares["bias_mcse"]).sel(n=2000).all()
    covers = squares["coverage"] >= 0.92 - 2 * squares["coverage_mcse"]
    assert covers.sel(n=2000).all() and covers.sel(parameter="square_beta_l").all()


@pytest.mark.parametrize(
    ("name", "estimator", "parameter"),
    [
        ("bgps/quantile_iv", "on_observed_output", "alpha_1_q25"),
        ("hhs/printed_likelihood", "printed", "beta_k"),
        ("hhs/demand", "linear", "beta_l"),
        ("ahp/second_order", "first_order", "beta_l"),
    ],
)
def test_the_forms_that_are_inconsistent_are_shown_to_be(name, estimator, parameter):
    cube = summary(name).sel(estimator=estimator, parameter=parameter)
    assert (abs(cube["bias"]) > 4 * cube["bias_mcse"]).all() and cube["coverage"].min() < 0.6


def test_the_further_tests_have_their_size_and_the_forests_sets_shrink():
    rates = summary("bgps/overidentification")["test_rejection_rate"].sel(test="overidentification")
    assert_rate(rates.sel(input_error=0), 2000, 0.05)
    assert (rates.sel(input_error=0.3) > 0.7).all()
    rates = summary("bgps/two_groups")["test_rejection_rate"].sel(control_effect=0)
    assert_rate(rates.sel(test=["technology", "variance"]), 500, 0.05)
    assert (rates.sel(test="variance_printed") > 0.15).all()
    forest = summary("demirer/forest")
    assert (forest["coverage"].sel(parameter="theta") >= 0.95).all()
    assert (forest["mean_set_share"].diff("n") < 0).all()
