import jax
import numpy as np
import pytest
import xarray as xr
from scipy import stats

import mcsim
from mcsim import numerics
from tests.toys import Normal

RUNS, REPLICATIONS = 300, 1000


def repeated_runs(**variables):
    """Each label of `run` is a study of its own."""
    by = {"statistic": "test", "estimate": "parameter", "error": "parameter", "truth": "parameter"}
    return xr.Dataset(
        {
            name: (("run", by[name.rpartition("_")[2]], "replication"), x)
            for name, x in variables.items()
        },
        {"parameter": ["a"], "test": ["t"]},
    )


def assert_honest(cube, name, expected):
    values = cube[name].values.ravel()
    assert values.mean() == pytest.approx(expected, abs=0.002 + 3.5 * values.std() / RUNS**0.5)
    assert cube[f"{name}_mcse"].mean() / values.std() == pytest.approx(1, abs=0.14)


@pytest.mark.parametrize(("shift", "correlation"), [(0.0, 0.0), (2.0, 0.0), (0.0, 0.9)])
def test_the_error_of_a_rejection_rate_is_its_spread_over_repeated_runs(shift, correlation):
    own, other = np.random.default_rng(0).normal(size=(2, RUNS, 1, REPLICATIONS))
    again = correlation * own + np.sqrt(1 - correlation**2) * other
    draws = repeated_runs(
        estimate=own, truth=0 * own, test_statistic=abs(own + shift), resampled_statistic=abs(again)
    )
    power = stats.norm.sf(1.96 - shift) + stats.norm.sf(1.96 + shift)
    assert_honest(mcsim.summarize(draws), "warp_speed_rejection_rate", power)


def test_the_coverage_of_a_bootstrap_that_is_too_narrow_and_of_its_t_statistic():
    own, other = np.random.default_rng(1).normal(size=(2, RUNS, 1, REPLICATIONS))
    draws = repeated_runs(
        estimate=own + 3, truth=0 * own + 3, resampled_estimate=own + 3 + other / 2
    )
    assert_honest(mcsim.summarize(draws), "warp_speed_coverage", 2 * stats.norm.cdf(0.98) - 1)
    draws["std_error"], draws["resampled_std_error"] = draws["truth"] / 3, draws["truth"] / 6
    assert_honest(mcsim.summarize(draws), "warp_speed_coverage", 0.95)


class Pairs(mcsim.Estimator):
    def fit(self, data, key):
        return numerics.pairs_bootstrap(key, lambda x: x.mean(), data["x"], draws=1).estimate("mu")


class Studentized(mcsim.PythonEstimator):
    def fit(self, data, rng):
        x, again = data["x"], rng.choice(data["x"], 20)
        status = mcsim.Status.of(singular=again[0] > 1)
        resampled = mcsim.Estimate({"mu": again.mean()}, {"mu": again.std()}, status=status)
        return mcsim.Estimate({"mu": x.mean()}, {"mu": x.std()}, resampled=resampled)


def test_one_resample_gives_the_coverage_of_the_basic_interval():
    cube = mcsim.summarize(mcsim.run(Normal(n=5), Pairs(), replications=20_000)).squeeze()
    samples = np.random.default_rng(0).normal(size=(2, 200_000, 5))[0]
    picks = np.random.default_rng(1).integers(5, size=samples.shape)
    roots = np.take_along_axis(samples, picks, 1).mean(axis=1) - samples.mean(axis=1)
    expected = 2 * stats.norm.cdf(np.quantile(abs(roots), 0.95) * 5**0.5) - 1
    assert abs(cube["warp_speed_coverage"] - expected) < 3.5 * cube["warp_speed_coverage_mcse"]
    assert "warp_speed_coverage" in str(mcsim.report.table(cube))


def test_a_resample_that_fails_is_counted_and_leaves_the_fit():
    draws = mcsim.run(Normal(), Studentized(), replications=200)
    cube, failed = mcsim.summarize(draws), int(draws["resampled_estimate"].isnull().sum())
    assert failed > 10 and cube["n_valid"].item() == 200
    assert cube["warp_speed_coverage_count"].item() == 200 - failed


def test_one_resample_gives_no_p_value_of_its_own():
    one = numerics.pairs_bootstrap(jax.random.key(0), lambda x: x.mean(), np.arange(5.0), draws=1)
    for ask in (one.p_value, one.interval, lambda: one.std_error):
        with pytest.raises(ValueError, match="one resample gives no"):
            ask()


def test_relative_measures_have_the_error_of_paired_draws():
    first, second = np.random.default_rng(2).normal(size=(2, RUNS, 1, REPLICATIONS))
    estimates = np.stack([first, 1 + 2 * first + second])
    draws = xr.concat(
        [repeated_runs(estimate=x, truth=0 * x, std_error=np.exp(x / 4)) for x in estimates],
        xr.Variable("estimator", ["a", "b"]),
    )
    cube = mcsim.summarize(draws).sel(estimator="b")
    lengths = np.exp(1 / 4 + 5 / 32 - 1 / 32)
    for name, expected in {
        "mse": 6,
        "rmse": 6**0.5,
        "sd": 5**0.5,
        "interval_length": lengths,
    }.items():
        assert_honest(cube, f"relative_{name}", expected)
    assert_honest(cube, "median_interval_length", 2 * 1.96 * np.exp(1 / 4))


def test_a_measure_of_ones_own_sees_errors_and_intervals():
    own = np.random.default_rng(3).normal(size=(1, 1, 500))
    draws = repeated_runs(estimate=own, truth=0 * own, std_error=np.where(own > 1, np.nan, 0.5))
    measures = {
        "above": lambda estimate, truth, lower, upper: np.mean(lower > truth),
        "t": lambda estimate, truth, std_error: np.mean(estimate / std_error),
        "setting": lambda estimate, truth, lower=7: lower,
    }
    cube, kept = mcsim.summarize(draws, measures=measures, level=0.9), own[own <= 1]
    assert cube["above"].item() == pytest.approx(np.mean(kept > stats.norm.ppf(0.95) / 2))
    assert (cube["t"].item(), cube["setting"].item()) == (pytest.approx(2 * kept.mean()), 7)
    with pytest.raises(mcsim.SettingError, match="needs a single level"):
        mcsim.summarize(draws, measures=measures, level=[0.9, 0.95])
