import numpy as np
import pandas as pd
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import mcsim
from mcsim.analysis.comparison import compare, margin_of, verdict, with_diagnoses
from mcsim.model.layout import MEASURES, is_reserved
from mcsim.report.tables.published import Verdict, reproductions, scoreboard_page

# As rsimsum's README gives them for CC, MI_LOGT and MI_T: the measure, then its error.
RSIMSUM = {
    "n_valid": ([1000, 1000, 1000], None),
    "mean": ([0.5168, 0.5009, 0.4988], None),
    "median": ([0.5070, 0.4969, 0.4939], None),
    "mean_variance": ([0.0216, 0.0182, 0.0179], None),
    "median_variance": ([0.0211, 0.0172, 0.0169], None),
    "bias": ([0.0168, 0.0009, -0.0012], [0.0048, 0.0042, 0.0043]),
    "relative_bias": ([0.0335, 0.0018, -0.0024], [0.0096, 0.0083, 0.0085]),
    "sd": ([0.1511, 0.1320, 0.1344], [0.0034, 0.0030, 0.0030]),
    "precision_gain": ([0.0, 31.0463, 26.3682], [0.0, 3.9375, 3.8424]),
    "mse": ([0.0231, 0.0174, 0.0181], [0.0011, 0.0009, 0.0009]),
    "model_se": ([0.1471, 0.1349, 0.1338], [0.0005, 0.0006, 0.0006]),
    "model_se_error": ([-2.6594, 2.2233, -0.4412], [2.2055, 2.3323, 2.2695]),
    "coverage": ([0.943, 0.949, 0.943], [0.0073, 0.0070, 0.0073]),
    "bias_eliminated_coverage": ([0.940, 0.949, 0.943], [0.0075, 0.0070, 0.0073]),
    "rejection_rate": ([0.946, 0.969, 0.963], [0.0071, 0.0055, 0.0060]),
}


def draws_of(estimate, truth=0.0, **others):
    def variable(values):
        return (("estimator", "replication")[2 - np.ndim(values) :], np.asarray(values))

    return xr.Dataset(
        {name: variable(x) for name, x in {"estimate": estimate, "truth": truth, **others}.items()}
    )


def test_the_measures_match_rsimsum_on_misim(outside_data):
    frame = pd.read_csv(outside_data("MIsim.csv")).set_index(["method", "dataset"])
    draws = (
        frame.to_xarray()
        .rename(b="estimate", se="std_error", dataset="replication")
        .assign(truth=0.5)
    )
    summary = mcsim.summarize(draws, reference={"method": "CC"})
    for name, (values, errors) in RSIMSUM.items():
        np.testing.assert_allclose(summary[name], values, atol=5e-5, rtol=0, err_msg=name)
        if errors:
            np.testing.assert_allclose(
                summary[f"{name}_mcse"], errors, atol=5e-5, rtol=0, err_msg=name
            )


@pytest.mark.monte_carlo
def test_each_monte_carlo_error_matches_the_spread_over_repeated_studies():
    rng, dims = np.random.default_rng(0), ("study", "estimator", "replication")
    estimate = 1 + 0.4 * (
        rng.normal(size=(600, 1, 1000)) + rng.normal(size=(600, 2, 1000)) * [[0.5], [1]]
    )
    std_error = 0.5 * np.exp(0.2 * rng.normal(size=estimate.shape))
    draws = xr.Dataset({"estimate": (dims, estimate), "std_error": (dims, std_error), "truth": 1.0})
    summary = mcsim.summarize(draws).isel(estimator=1)
    ratios = {
        name: float(summary[f"{name}_mcse"].mean() / summary[name].std()) for name in MEASURES
    }
    assert ratios == pytest.approx(dict.fromkeys(MEASURES, 1.0), abs=0.11)


def test_one_mask_serves_every_measure():
    estimate, std_error = [0.1, -0.1, 50.0, np.nan, 0.3], [1.0, 0.01, 1.0, 1.0, np.nan]
    summary = mcsim.summarize(draws_of(estimate, std_error=std_error, status=[0, 0, 2, 3, 0]))
    assert (summary["n_valid"], summary["n_interval"], summary["n_failed"]) == (3, 2, 2)
    assert summary["bias"] == pytest.approx(0.1)
    assert summary["coverage"] == 0.5


@given(st.integers(0, 10**6))
def test_a_truth_that_varies_leaves_the_measures_of_the_errors_alone(seed):
    error, truth = np.random.default_rng(seed).normal(size=(2, 40))
    fixed, varying = (
        mcsim.summarize(draws_of(error + t, t, std_error=np.ones(40))) for t in (0.0, 9 * truth)
    )
    for name in (
        "bias",
        "sd",
        "rmse",
        "iqr",
        "median_bias",
        "coverage",
        "bias_eliminated_coverage",
    ):
        assert float(varying[name]) == pytest.approx(float(fixed[name]), abs=1e-12)


def test_intervals_follow_degrees_of_freedom_own_limits_level_and_null():
    wald = draws_of([2.1, 2.1], std_error=[1.0, 1.0])
    assert mcsim.summarize(wald)["coverage"] == 0
    assert mcsim.summarize(wald, level=0.99)["coverage"] == 1
    assert mcsim.summarize(wald, null_value=2)["rejection_rate"] == 0
    assert float(mcsim.summarize(wald.assign(df=5))["interval_length"]) == pytest.approx(
        2 * stats.t.ppf(0.975, 5)
    )
    own = draws_of([2.1, 2.1], std_error=[1.0, 1.0], lower=[-1.0, 1.0], upper=[3.0, 3.0])
    assert mcsim.summarize(own)["coverage"] == 0.5


def test_paired_differences_use_the_replications_that_both_have():
    summary = mcsim.summarize(draws_of([[1.0, 2.0, np.nan, 7.0], [2.0, 3.0, 9.0, 8.0]])).isel(
        estimator=1
    )
    assert (summary["n_paired"], summary["bias_difference"], summary["bias_difference_mcse"]) == (
        3,
        1,
        0,
    )


@pytest.mark.parametrize("replications", [50, 1000])
def test_heavy_tails_are_flagged_and_normal_ones_are_not(replications):
    rng = np.random.default_rng(0)
    assert (
        mcsim.summarize(draws_of(rng.normal(size=(200, replications))))["heavy_tailed"].mean()
        <= 0.01
    )
    assert (
        mcsim.summarize(draws_of(rng.standard_cauchy((200, replications))))["heavy_tailed"].mean()
        > 0.6
    )


def test_the_robust_error_of_a_spread_allows_for_kurtosis():
    summary = mcsim.summarize(draws_of(np.random.default_rng(0).laplace(size=(500, 2000))))
    assert float(summary["sd_robust_mcse"].mean() / summary["sd"].std()) == pytest.approx(
        1, abs=0.11
    )
    assert summary["sd_mcse"].mean() < 0.7 * summary["sd"].std()


def test_every_name_in_a_summary_is_reserved():
    summary = mcsim.summarize(draws_of([[1.0, 2.0]], status=[[0, 0]], p_value=[[0.1, 0.01]]))
    assert [name for name in (*summary.data_vars, *summary.dims) if not is_reserved(name)] == []


def test_a_dataset_without_the_needed_parts_is_refused():
    with pytest.raises(mcsim.DataError, match="no variable 'truth'"):
        mcsim.summarize(draws_of([1.0]).drop_vars("truth"))
    with pytest.raises(mcsim.DataError, match="0 for success"):
        mcsim.summarize(draws_of([1.0], status=[True]))
    with pytest.raises(mcsim.DataError, match="replication"):
        mcsim.summarize(draws_of([1.0]).rename(replication="draw"))


@pytest.mark.parametrize(
    ("gap", "margin", "expected"),
    [
        (0.5, 1, "agrees"),
        (1.5, 2, "agrees"),
        (0.5, 3, "near"),
        (0.9, 0.1, "near"),
        (1.5, 3, "differs"),
        (np.nan, 1, "differs"),
    ],
)
def test_noise_alone_cannot_earn_agreement(gap, margin, expected):
    assert verdict(gap, margin, tolerance=1) == expected


def test_the_margin_combines_both_runs_and_the_rounding():
    assert margin_of(0.01, 400, 100, "0.30") == pytest.approx(
        3.5 * np.sqrt(0.01**2 + 0.02**2 + 0.01**2 / 12)
    )


def test_each_published_row_gets_a_verdict_and_a_difference_gets_a_note():
    draws = (
        draws_of([np.linspace(0, 1, 101)])
        .assign_coords(estimator=["a"])
        .expand_dims(n=[5], parameter=["b"])
    )
    common = {
        "estimator": "a",
        "parameter": "b",
        "statistic": "mean",
        "replications": 100,
        "tolerance": 0.1,
    }
    rows = [
        ("right", "n=5", "0.50"),
        ("known", "n=5", "0.90"),
        ("unknown", "n=5", "0.10"),
        ("absent", "n=6", "0.50"),
    ]
    published = pd.DataFrame(
        [dict(zip(("id", "setting", "published"), row, strict=True)) | common for row in rows]
    )
    result = compare(
        mcsim.summarize(draws), published, {"causes": [{"ids": ["kn*"], "note": "A misprint."}]}
    )
    assert result["verdict"].tolist() == ["agrees", "differs", "differs", "differs"]
    assert result["note"].tolist() == [
        "",
        "A misprint.",
        "No cause is known.",
        "Not reproduced: the run has no n=6.",
    ]


def test_a_diagnosis_shows_only_the_missed_numbers_that_it_gives():
    def compared(means, rules):
        draws = draws_of([np.linspace(0, 1, 101)]).assign_coords(estimator=["a"])
        cells = [draws.assign(estimate=draws["estimate"] - 0.5 + mean) for mean in means]
        cube = xr.concat(cells, "n").assign_coords(n=range(len(means))).expand_dims(parameter=["b"])
        return compare(mcsim.summarize(cube), published, rules)

    published = pd.DataFrame({"id": list("pqrs"), "setting": [f"n={n}" for n in range(4)]}).assign(
        table="t", estimator="a", parameter="b", statistic="mean", published="1.0"
    )
    published = published.assign(replications=100, tolerance=0.1)
    ours = compared([1, 2, 2, 2], {"design": "as stated"})
    diagnosis = compared([1, 1, 3], {"design": "diagnosis"})
    assert len(diagnosis) == 3 and reproductions([diagnosis]) == []
    assert Verdict.of(ours).tally.endswith("1 is within tolerance and 3 are outside it.")
    diagnosed = with_diagnoses(ours, {"why": diagnosis})
    assert diagnosed["shown_by"].tolist() == ["", "why", "", ""]
    assert "| t | as stated | 4 | 1 | 1 | 2 |" in scoreboard_page(diagnosed)
    assert Verdict.of(diagnosed).causes == ["1 shown and 2 unexplained: No cause is known."]


@pytest.mark.parametrize("dtype", [np.float64, np.float32])
@pytest.mark.parametrize("level", [0.99, 0.95, 0.9, 0.8, 0.7])
def test_an_exact_test_has_its_size_however_its_p_values_are_rounded(level, dtype):
    ranks = np.arange(1, 101).astype(dtype)
    for p in (ranks / 100, 1 - (100 - ranks) / 100):
        draws = draws_of(np.zeros(100), p_value=p.astype(float))
        assert mcsim.summarize(draws, level=level)["test_rejection_rate"] == round(1 - level, 2)
    above = draws_of([0.0], p_value=[1 - level + 1e-10])
    assert mcsim.summarize(above, level=level)["test_rejection_rate"] == 0


def test_impossible_numbers_in_any_draws_are_failures_with_their_cause():
    draws = draws_of(
        [1.0, 9, 9, 9, 9, 1],
        p_value=[0, -0.1, 1.2, 0.5, 0.5, 1 + 2e-16],
        std_error=[1.0, 1, 1, -1, 1, 0],
        lower=[-np.inf, 0, 0, 0, np.inf, 1],
        upper=[np.inf, 1, 1, 1, -np.inf, 1],
    )
    summary = mcsim.summarize(draws)
    assert (summary["n_failed"], summary["mean"], summary["test_rejection_rate"]) == (4, 1, 0.5)
    assert mcsim.failures(draws)["status"].tolist() == [
        *["p-value outside [0, 1]"] * 2,
        "negative standard error",
        "reversed interval",
    ]


def test_a_missing_own_interval_is_not_replaced_by_walds():
    limits = {"lower": [1.0, np.nan, 1.0], "upper": [2.0, np.nan, np.nan]}
    summary = mcsim.summarize(draws_of([0.0] * 3, std_error=[1.0] * 3, **limits))
    assert (summary["n_interval"], summary["coverage"], summary["interval_length"]) == (1, 0, 1)
