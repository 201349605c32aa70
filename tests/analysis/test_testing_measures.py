import numpy as np
import pytest
import xarray as xr
from scipy import special, stats

import mcsim
from tests.toys import Fragile, Mean, run

RUNS, REPLICATIONS = 300, 2000


def as_draws(estimate, dims=("run", "replication"), **others):
    return xr.Dataset({"estimate": (dims, estimate), "truth": 0.0, **others})


def assert_honest(cube, name, true_value):
    """Over repeated runs, it is centred on its true value and spreads as its error says."""
    spread = cube[name].std("run", ddof=1)
    assert (abs(cube[name].mean("run") - true_value) < 0.25 * spread).all()
    claimed = np.sqrt((cube[f"{name}_mcse"] ** 2).mean("run"))
    np.testing.assert_allclose(claimed / spread, 1, atol=3.5 / (2 * cube.sizes["run"]) ** 0.5)


@pytest.mark.monte_carlo
def test_quantiles_and_their_errors_hold_over_repeated_runs():
    draws = as_draws(np.random.default_rng(0).chisquare(3, (RUNS, REPLICATIONS)))
    cube = mcsim.summarize(draws, quantiles=[0.05, 0.5, 0.99])
    assert_honest(cube, "quantile", stats.chi2(3).ppf([0.05, 0.5, 0.99]))
    few = mcsim.summarize(draws.isel(replication=slice(50)), quantiles=[0.01])
    assert few["quantile_mcse"].isnull().all()


@pytest.mark.parametrize(("runs", "replications"), [(RUNS, 300), (12, 80_000)])
@pytest.mark.monte_carlo
def test_an_own_measure_and_its_error_hold_over_repeated_runs(runs, replications):
    draws = as_draws(np.random.default_rng(1).normal(size=(runs, replications)))
    cube = mcsim.summarize(draws, measures={"loss": lambda b, truth: np.abs(b - truth).mean()})
    np.testing.assert_allclose(cube["loss"], cube["mean_absolute_error"])
    assert (cube["loss_mcse"] / cube["mean_absolute_error_mcse"]).mean() == pytest.approx(
        1, abs=0.05
    )
    if runs == RUNS:
        assert_honest(cube, "loss", (2 / np.pi) ** 0.5)


@pytest.mark.parametrize("shared", [True, False])
@pytest.mark.parametrize("step", [1e-12, 0.04])
@pytest.mark.monte_carlo
def test_size_adjusted_power_and_its_error_hold_over_repeated_runs(shared, step):
    shifts = np.array([0.0, 1.0, 2.5])
    noise = np.random.default_rng(2).normal(size=(RUNS, 1 if shared else 3, 1, REPLICATIONS))
    # Too small a standard error, and p-values in steps as a bootstrap's are.
    p = np.ceil(special.ndtr(-1.2 * (noise + shifts[:, None, None])) / step) * step
    dims = "run", "shift", "test", "replication"
    draws = as_draws(p[:, :, 0], (*dims[:2], dims[3]), p_value=(dims, p.clip(max=1)))
    cube = mcsim.size_adjusted_power(
        draws.assign_coords(shift=shifts), null={"shift": 0}, level=0.9
    )
    np.testing.assert_allclose(cube["size_adjusted_power"].sel(shift=0), 0.1)
    assert (cube["size_adjusted_power_mcse"].sel(shift=0) < 1e-12).all()
    edges = stats.norm.isf(np.arange(6) * 0.04) / 1.2
    sizes = stats.norm.sf(edges if step == 0.04 else stats.norm.isf([0.05, 0.1]))
    power = [np.interp(0.1, sizes, stats.norm.sf(stats.norm.isf(sizes) - s)) for s in shifts[1:]]
    assert_honest(cube.isel(shift=[1, 2], test=0), "size_adjusted_power", power)


@pytest.fixture(scope="module")
def draws():
    return run(None, {"mean": Mean(), "fragile": Fragile()}, 4000, sweep={"mu": [0.5, 1.0]})


def test_a_wald_test_is_adjusted_at_the_truth_of_the_null_cell(draws):
    cube = mcsim.summarize(draws, level=[0.9, 0.95], size_adjusted_at={"mu": "0.5"})
    cell = cube.sel(mu=1.0, estimator="mean", test="mu", level=0.95)
    law, critical = stats.nct(19, 0.5 * 20**0.5), stats.t(19).isf(0.025)
    gap = cell["size_adjusted_power"] - law.sf(critical) - law.cdf(-critical)
    assert abs(gap) < 3.5 * cell["size_adjusted_power_mcse"]


def test_several_levels_equal_each_alone(draws):
    draws = draws.assign(p_value=special.ndtr(draws["estimate"] - 2).rename(parameter="test"))
    both = mcsim.summarize(draws, level=[0.9, 0.95])
    assert "level" not in both["bias"].dims
    for level in (0.9, 0.95):
        xr.testing.assert_equal(
            both.sel(level=level, drop=True), mcsim.summarize(draws, level=level)
        )
    swept = mcsim.summarize(draws.rename(mu="level"), level=[0.9])
    assert swept["coverage"].dims == ("setting_level", "estimator", "parameter", "level")


def test_an_own_measure_gets_only_the_valid_replications(draws):
    cube = mcsim.summarize(draws, measures={"size": lambda estimate, truth: len(truth)})
    assert (cube["size"] == 4000 - cube["n_failed"]).all() and cube["n_failed"].any()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"level": [0.9, 95]}, "strictly between 0 and 1"),
        ({"quantiles": [0.1, 0.1]}, "distinct"),
        ({"measures": ["bias"]}, "map names to functions"),
        ({"measures": {"bias": max}}, "uses the name"),
        ({"measures": {"e": np.subtract}}, "one number"),
        ({"measures": {"e": lambda estimate: 0}}, "'e' raised TypeError"),
        ({"size_adjusted_at": {"mu": 0.0}}, "Valid: 0.5, 1.0"),
        ({"size_adjusted_at": {"nu": 0.0}}, "Unknown dimension"),
    ],
)
def test_a_wrong_request_is_explained(draws, options, message):
    with pytest.raises(mcsim.SettingError, match=message):
        mcsim.summarize(draws, **options)


def test_tidy_draws_have_every_fit_and_give_the_summarys_numbers(draws):
    frame, cube = mcsim.tidy(draws), mcsim.summarize(draws, quantiles=[0.1])
    assert len(frame) == 2 * 2 * 4000 and (frame["status"] != "ok").sum() == cube["n_failed"].sum()
    assert frame.groupby("estimator")["diagnostics[first]"].count().tolist() == [8000, 0]
    long = mcsim.tidy(cube).query("measure == 'quantile'").set_index(["mu", "estimator"])
    by_hand = frame.groupby(["mu", "estimator"])["estimate"].agg(lambda x: x.quantile(0.1))
    np.testing.assert_allclose(long["value"].sort_index(), by_hand)
    assert long["count"].sum() == frame["estimate"].count() and (long["mcse"] > 0).all()
    by_diagnostic = mcsim.tidy(draws, "diagnostics")
    assert by_diagnostic["diagnostic"].count() == 8000 == len(by_diagnostic) / 2


def test_a_size_given_as_a_level_is_warned_of_and_a_label_matches_up_to_rounding(draws):
    with pytest.warns(UserWarning, match="set level=0.95"):
        cube = mcsim.summarize(draws.assign_coords(mu=[0.1 + 0.2 - 0.3, 1.0]), level=0.05)
    assert "level is 5%" in str(mcsim.report.table(cube, select={"mu": 0}))
